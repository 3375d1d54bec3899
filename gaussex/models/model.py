"""What every model has."""

from typing import Any

from gaussex.models.event import Event, as_signs
from gaussex.models.frozen import Frozen
from gaussex.models.laws import Law, Normal
from gaussex.models.support import Continuum, Discrete


class Model(Frozen):
    _support: Discrete | Continuum
    _law: Law = Normal()

    def _event(self, level: Any, alternative: Any) -> Event:
        return Event(self._support, self._law, as_signs(alternative), None).at(level)
