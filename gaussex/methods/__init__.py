"""The paper's three algorithms as objects with options, for the `method` of any question."""

from gaussex.methods.holder import Holder
from gaussex.methods.homogeneous import Homogeneous
from gaussex.methods.method import Finite

__all__ = ["Finite", "Holder", "Homogeneous"]
