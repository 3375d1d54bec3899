"""What users hold is a shell: it cannot change, and it hands the package one plain object."""

from typing import Protocol, TypeVar

import numpy as np

T_co = TypeVar("T_co", covariant=True)
_MOST_SHOWN = 6  # entries of an array in a repr


class Shell(Protocol[T_co]):
    @property
    def _inner(self) -> T_co: ...


def inside(shell: Shell[T_co]) -> T_co:
    """The object behind a user's model, domain, kernel, method or result."""
    return shell._inner  # noqa: SLF001 - the one door, which keeps these out of users' way


class Frozen:
    """Each declared attribute can be set once. Those without an underscore make up the repr."""

    def __setattr__(self, name: str, value: object) -> None:
        declared = any(name in getattr(kind, "__annotations__", ()) for kind in type(self).__mro__)
        if name in self.__dict__ or not declared:
            raise AttributeError(f"a {type(self).__name__} is immutable; make a new one")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one")

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= _MOST_SHOWN else f"<array {value.shape}>"
    return repr(value)
