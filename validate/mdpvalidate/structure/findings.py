"""What `structure` can have to say about a claim, beyond the findings that every check has.

`claim` is always the claim's name, and `point` is the number of a parameter setting.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mdpvalidate.run.findings import Finding
from mdpvalidate.structure.claim import Shape


@dataclass(frozen=True)
class Tested:
    """Some cases of a claim were judged. Their `status` is pass, fail or inconclusive."""

    claim: str
    point: int
    status: str
    every: bool | None
    """Whether every optimal policy has the shape, or None if that is unknown."""


@dataclass(frozen=True)
class Failed:
    """What may explain the failure of some cases."""

    claim: str
    edge: str | None
    """The end of a variable's range near which they all lie, such as `n = 50`."""
    holds_with_a_choice: Callable[[], bool]
    """Whether the claim holds without the states that have one action. It costs another test."""


@dataclass(frozen=True)
class Found:
    """What a claim found at one horizon, such as a threshold. The last horizon's is reported."""

    claim: str
    point: int
    shape: Shape | None


@dataclass(frozen=True)
class Undecided:
    """Why a claim is not shown to hold, even if none of its cases fails."""

    claim: str
    point: int | None
    """It is None if the `reason` concerns several parameter settings together."""
    reason: str


@dataclass(frozen=True)
class Remark:
    """A sentence on how a claim was understood. It has no effect on the verdict."""

    claim: str
    text: str


ClaimFinding = Tested | Failed | Found | Undecided | Remark
StructureFinding = Finding | ClaimFinding
