"""Stops the exploration of a model that keeps growing."""

import math
from dataclasses import dataclass

from mdpbuild.errors import StillGrowing
from mdpbuild.limits import count, current_limits

_UNITS = {
    "states": "states",
    "transitions": "transitions, towards which long states count too",
    "moves": "transitions in one round of exploration",
    "rounds": "rounds of exploration",
}


@dataclass(frozen=True)
class Budget:
    """What exploring may find. All its limits follow from `max_states`."""

    states: float = math.inf

    @classmethod
    def for_unknown_size(cls) -> "Budget":
        return cls(current_limits().max_states)

    @property
    def transitions(self) -> float:
        return 20 * self.states

    @property
    def moves(self) -> float:
        """Transitions of one event in one round. Batches handle those quicker than functions do."""
        return 100 * self.states

    @property
    def rounds(self) -> float:
        """Breadth-first rounds. A long thin model is slow to explore in batches."""
        return max(self.states / 5, 1000)

    def exceeded(self, what: str) -> StillGrowing:
        """The error for too many `"states"`, `"transitions"`, `"moves"` or `"rounds"`."""
        unit = _UNITS[what]
        return StillGrowing(
            f"the model is still growing at the limit of {count(getattr(self, what))} {unit}. "
            f"If it is finite, raise --max-states from {count(self.states)}; "
            "if not, bound its states, or truncate the model with --within or --grow."
        )
