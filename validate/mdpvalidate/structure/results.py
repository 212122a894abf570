"""The outcome of `structure`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mdpvalidate.results import CheckResult, Report
from mdpvalidate.structure.claim import Shape


@dataclass(frozen=True, kw_only=True)
class ClaimResult(CheckResult):
    """The outcome of one claim.

    `found` is what the claim found at the last horizon, if all settings agree on it.

    `every` says whether every optimal policy has the shape. Each of `points` has its name under
    `point`, its `parameters`, its `status`, and what was `found` there.
    """

    found: Any = field(default=None, hash=False)
    every: bool | None = None
    points: tuple[Mapping[str, Any], ...] = field(default=(), hash=False)
    _has_every: bool = field(default=False, repr=False)
    _shapes: tuple[Shape | None, ...] = field(default=(), repr=False, hash=False)

    @property
    def _found_in_words(self) -> list[tuple[str, ...]]:
        """For each parameter setting, a phrase on what was found along each line of states."""
        return [shape.words if shape else () for shape in self._shapes]

    def to_dict(self) -> dict[str, Any]:
        data = {**super().to_dict(), "points": list(self.points)}
        del data["_shapes"]
        if not data.pop("_has_every"):
            del data["every"]
        return data


@dataclass(frozen=True, kw_only=True)
class StructureReport(Report):
    """The outcome of all claims. In a survey they are not the user's, but all that fit."""

    checks: tuple[ClaimResult, ...]
    is_survey: bool = False

    def _why_empty(self) -> str | None:
        return None if any(each.cases for each in self.checks) else "No claim could be tested."

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "survey": self.is_survey}

    def __str__(self) -> str:
        from mdpvalidate.report.claims import to_text

        return to_text(self)
