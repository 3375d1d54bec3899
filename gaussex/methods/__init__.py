"""The paper's three algorithms as objects with options, for the `method` of any question."""

from gaussex.methods.finite import Finite
from gaussex.methods.holder import Holder
from gaussex.methods.homogeneous import Homogeneous

__all__ = ["Finite", "Holder", "Homogeneous"]
