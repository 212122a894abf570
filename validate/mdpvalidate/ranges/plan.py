"""What a search was asked, and what it needs of the check that it runs at each setting."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, InvalidWeights, LimitError, unwarned
from mdpbuild.problems.building import build_problem
from mdpbuild.problems.grid import require_rows
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Region, Setting, at_setting, setting_text
from mdpbuild.truncation.builds import truncated_where_needed
from mdpvalidate.candidates.guarding import TimeIsUp, call_limits
from mdpvalidate.checks.tally import Tally
from mdpvalidate.ranges.drawing import draw_settings
from mdpvalidate.results import Report

DEFAULT_POINTS = 500

Reproduce = Callable[["Plan", Problem | None, str], str]
"""The command that shows a check's failure at one point or, without one, repeats the search."""

T = TypeVar("T")

_LONGEST_ALARM = 1e8
"""In seconds. A timer cannot be set to infinity."""


@dataclass(frozen=True)
class Plan:
    """The `settings` to try, in order. `deadline` is a reading of `time.monotonic`."""

    problem: Problem
    region: Region
    seed: int
    settings: Sequence[Setting]
    reproduce: Reproduce
    deadline: float | None = None

    @property
    def is_late(self) -> bool:
        return self.deadline is not None and time.monotonic() > self.deadline

    def in_time(self, work: Callable[[], T]) -> T:
        """The result of some work. At the deadline it is interrupted, and raises `LimitError`."""
        if self.deadline is None:
            return work()
        seconds = min(self.deadline - time.monotonic(), _LONGEST_ALARM)
        with suppress(TimeIsUp), call_limits() as alarm:
            if seconds > 0:
                try:
                    alarm(seconds)
                    return work()
                finally:
                    alarm(0)
        raise LimitError("the time limit has passed. Raise --time-limit")

    def texts(self, setting: Setting) -> dict[str, str]:
        """The exact value of each range, under its name as it was typed."""
        return {each.name: setting_text(setting[each.key]) for each in self.region.ranges}

    def name(self, setting: Setting) -> str:
        return ", ".join(f"{name}={text}" for name, text in self.texts(setting).items())


def to_plan(
    problem: Problem,
    region: Region,
    random: object,
    seed: int,
    reproduce: Reproduce,
    deadline: float | None = None,
) -> Plan:
    count = to_integer(random, "the number of random settings", 0) or DEFAULT_POINTS
    require_rows(count, "--random")
    settings = draw_settings(problem, region, count, seed)
    return Plan(problem, region, seed, settings, reproduce, deadline)


class Sum(Protocol):
    """The sum of the findings at one setting."""

    @property
    def tallies(self) -> Mapping[str, Tally]: ...
    @property
    def was_widened(self) -> bool: ...
    def undecided_checks(self) -> Collection[str]: ...
    def adopt(self, check: str, other: Self) -> None: ...


S = TypeVar("S", bound=Sum)


@dataclass(frozen=True)
class LeftOut:
    """A setting with no findings. Unless it `is_refused`, it has a model that was not solved."""

    error: InputError
    is_refused: bool


class Examiner(Generic[S]):
    """Runs one kind of check at single settings, and adds up what it finds."""

    def has_fractions(self, check: str) -> bool:
        """Whether a check is a claim about the model alone, which fractions can decide."""
        raise NotImplementedError

    def examine(self, point: Problem, check: str) -> S:
        """The findings for one check, and perhaps for others. They count for nothing."""
        raise NotImplementedError

    def examine_exactly(self, point: Problem, check: str, was_widened: bool) -> S:
        """The same in fractions. `was_widened` says that floats needed a wider box."""
        raise NotImplementedError

    def count(self, findings: S, name: str) -> None:
        """Add the findings at the next setting, which is called `name`, to the total."""
        raise NotImplementedError

    def is_done(self, failed: Collection[str]) -> bool:
        """Whether no check is left that further settings could refute."""
        raise NotImplementedError

    def alone(self, point: Problem, name: str, check: str, findings: S) -> Report:
        """What a run at this setting alone reports. `findings` are those of the search."""
        raise NotImplementedError

    def report(self) -> Report:
        """The report on the total."""
        raise NotImplementedError


def attempt(
    problem: Problem,
    setting: Setting,
    examine: Callable[[Problem], S],
    require: Callable[[Problem], None] = lambda point: None,
) -> S | LeftOut:
    """The findings at a setting, or why there are none. `require` may refuse it too."""
    try:
        point = at_setting(problem, setting)
        require(point)
    except InputError as error:
        return LeftOut(error, is_refused=_is_refusal(error))
    try:
        return examine(point)
    except InputError as error:
        return LeftOut(error, is_refused=not isinstance(error, LimitError) and _has_no_mdp(point))


def _has_no_mdp(point: Problem) -> bool:
    """Whether the family refuses the setting, or gives invalid probabilities or rates there.

    Any other error is a fault in the model, which may hide a counterexample.
    """
    with unwarned():
        try:
            point.family.make(point.parameters)
        except InputError as error:
            return _is_refusal(error)
        try:
            truncated_where_needed(point, (), build_problem)
        except InputError as error:
            return any(isinstance(each, InvalidWeights) for each in _causes(error))
    return False


def _is_refusal(error: InputError) -> bool:
    """Whether an error in making a model rejects the parameters, and is no crash or limit."""
    first = next((each for each in _causes(error) if not isinstance(each, InputError)), error)
    is_deliberate = isinstance(first, ValueError | AssertionError | ZeroDivisionError)
    return is_deliberate and not isinstance(error, LimitError)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, then the one that it reports, and so on."""
    while error is not None:
        yield error
        error = error.__cause__
