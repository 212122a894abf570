"""What recomputing one part of the paper gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """Whether a figure of the paper was reproduced."""

    REPRODUCED = "reproduced"
    NOT_REPRODUCED = "not reproduced"
    UNDER_SPECIFIED = "under-specified"


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """`found` is what was computed. `reading` is our choice, where the paper leaves one."""

    name: str
    claim: str
    status: Status
    found: str
    reading: str | None = None


@dataclass(frozen=True, kw_only=True)
class Section:
    """`rows` are named tuples, from which alone the matplotlib `figure` and `verdicts` are made."""

    name: str
    title: str
    caption: str
    rows: Sequence[Any]
    verdicts: Sequence[Verdict]
    figure: Any = None


def judge(*holds: bool) -> Status:
    """The status of a claim, given whether it holds under each of its readings."""
    if all(holds):
        return Status.REPRODUCED
    return Status.UNDER_SPECIFIED if any(holds) else Status.NOT_REPRODUCED


def for_all(
    name: str,
    claim: str,
    cases: int,
    noun: str,
    failures: Sequence[str],
    reading: str | None = None,
) -> Verdict:
    """The verdict on a claim about each of `cases`. The first of its `failures` is quoted."""
    found = f"It holds for all {cases:,} {noun}."
    if failures:
        found = f"It fails for {len(failures):,} of {cases:,} {noun}. First: {failures[0]}."
    status = judge(cases > 0 and not failures)
    return Verdict(name=name, claim=claim, status=status, found=found, reading=reading)
