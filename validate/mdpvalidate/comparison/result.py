"""The result of `compare`, as a value, as JSON and as text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mdpbuild._support.text import columns, number
from mdpbuild.matrices.labels import Label, label_text, shown_json

SHOWN = 10
"""How many differences are named. The rest are counted."""

SIDES = ("first", "second")


@dataclass(frozen=True)
class Difference:
    """One thing of some `kind` that is `first` in one model and `second` in the other.

    A state or an action that only one model has is True there and False in the other. Costs and
    rewards are in the first model's sign. `second_action` is the second model's name for the
    action, if that is another.
    """

    kind: str
    first: Any
    second: Any
    state: Label | None = None
    action: Label | None = None
    successor: Label | None = None
    second_action: Label | None = None

    def cells(self) -> list[str]:
        """Its row in the report's table."""
        places = (self.state, self.action, self.successor)
        state, action, successor = ("" if each is None else label_text(each) for each in places)
        if self.second_action is not None:
            action += f" ({label_text(self.second_action)} in the second)"
        shown = [_text(self.first), _text(self.second)]
        if shown[0] == shown[1]:  # They differ only beyond the digits that are usually shown.
            shown = [str(self.first), str(self.second)]
        return [self.kind, state, action, successor, *shown]


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "present" if value else "absent"
    return value if isinstance(value, str) else number(value)


@dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`. It is true if both models are the same MDP.

    `differences` holds the first few, and `counts` says how many there are of each kind.
    `state_count` and `pair_count` say how many were compared. `depth` is set if the models were
    built only as far as so many time steps can reach.
    """

    first: str
    second: str
    state_count: int
    pair_count: int
    differences: Sequence[Difference]
    counts: Mapping[str, int]
    notes: Sequence[str]
    depth: int | None = None
    _extent: Sequence[str] = field(default=(), repr=False)
    """Phrases for the line of a pass, on why the two may yet have different answers."""

    @property
    def passed(self) -> bool:
        """Whether both models are the same MDP."""
        return not self.counts

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """What `mdpvalidate compare --json` prints."""
        differences = [vars(each) for each in self.differences]
        public = {name: each for name, each in vars(self).items() if not name.startswith("_")}
        return shown_json({"passed": self.passed, **public, "differences": differences})

    def __str__(self) -> str:
        lines = [
            f"first:  {self.first}\nsecond: {self.second}",
            f"States compared: {self.state_count:,}. State-action pairs: {self.pair_count:,}.",
        ]
        total = sum(self.counts.values())
        if self.differences:
            header = ["differs", "state", "action", "successor", "first", "second"]
            lines += ["", columns([header, *(each.cells() for each in self.differences)])]
        if total > len(self.differences):
            lines.append(f"... and {total - len(self.differences):,} more")
        if self.notes:
            lines += ["", *self.notes]
        if self.passed:
            reach = "" if self.depth is None else f", as far as {self.depth:,} time steps can reach"
            verdict = "; ".join([f"PASSED: they are the same MDP{reach}", *self._extent])
            return "\n".join([*lines, "", verdict])
        kinds = ", ".join(f"{kind} ({count:,})" for kind, count in self.counts.items())
        return "\n".join([*lines, "", f"FAILED: they differ in {kinds}"])
