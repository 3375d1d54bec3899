"""The base of kernels, domains and models, which cannot change once made."""

from typing import Any

import numpy as np


class Frozen:
    """Each declared attribute can be set once. Those without an underscore make up the repr."""

    def __setattr__(self, name: str, value: Any) -> None:
        declared = any(name in getattr(kind, "__annotations__", ()) for kind in type(self).__mro__)
        if name in self.__dict__ or not declared:
            raise AttributeError(f"a {type(self).__name__} is immutable; make a new one")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one")

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 6 else f"<array {value.shape}>"
    return repr(value)
