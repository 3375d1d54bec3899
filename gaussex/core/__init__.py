"""The compiled core: Cython round LAPACK, and Numba loops. Nothing here checks user input."""

try:
    import gaussex.core._chain
    import gaussex.core._cholesky  # noqa: F401
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("gaussex"):
        raise
    raise ImportError(
        "gaussex's compiled core is not built in this folder. In a checkout, run `make build` or "
        "`pip install -e .`; to use an installed copy, start Python outside the checkout."
    ) from None
