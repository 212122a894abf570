"""Why a claim stays open although the input is fine."""

import time
from dataclasses import dataclass, field


class Obstacle(Exception):
    """The prover cannot go on. The message is the reason that an open claim gives."""


class OutOfTime(Obstacle):
    """The time limit has passed."""


class Unfollowed(Obstacle):
    """The model's code holds a `construct` whose meaning for a symbol is not known."""

    def __init__(self, construct: str) -> None:
        super().__init__(construct)
        self.construct = construct
        self.place = ""
        """The file and line, which the interpreter fills in."""

    def __str__(self) -> str:
        place = f"{self.place}: " if self.place else ""
        return f"{place}the prover cannot follow {self.construct}"


class Raised(Unfollowed):
    """The model's code raises an exception, just as it would in plain Python."""

    def __str__(self) -> str:
        return f"{self.place}: the model raises {self.construct}"


@dataclass(frozen=True)
class Deadline:
    """So many `seconds` from when it was made."""

    seconds: float
    start: float = field(default_factory=time.monotonic)

    @property
    def end(self) -> float:
        return self.start + self.seconds

    @property
    def left(self) -> float:
        """The seconds that are left. It raises `OutOfTime` if there are none."""
        self.check()
        return max(self.end - time.monotonic(), 1e-3)

    @property
    def has_time(self) -> bool:
        return time.monotonic() < self.end

    def check(self) -> None:
        if not self.has_time:
            raise OutOfTime(f"the time limit of {self.seconds:g} s has passed. Raise --time-limit")
