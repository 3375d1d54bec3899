"""The compiled core: Cython round LAPACK, and Numba loops. Nothing here checks user input."""
