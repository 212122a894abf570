"""The outcome of `check` and `regress`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text, shown_json

ANSWER_CHECKS = (
    "values",
    "decisions",
    "average",
    "policy",
    "equation",
    "index",
    "guarantee",
    "feasible",
)
"""The checks that judge what a candidate says."""

CAUSES = range(3)
WRONG, MISSING, RAISED = CAUSES
"""Why a case fails: its answer is wrong, there is none, or asking for it raised an exception."""


class Trace(NamedTuple):
    """Masks of the cases from which failures spread, and of those that are `sound` in themselves.

    Each of `actions` is a way to give every case an action, or None.
    """

    sources: Array
    sound: Array
    actions: Sequence[Array] = ()

    def take(self, rows: Array) -> "Trace":
        return Trace(self.sources[rows], self.sound[rows], [each[rows] for each in self.actions])


@dataclass(frozen=True, eq=False)
class CaseResults:
    """A batch of a check's cases, of which a mask says which `failed`.

    `states` has the position of each case's state, if cases have one. `explain(case)` gives what
    was expected, what was got, and a note. `errors` is how far off each case is. If some of
    the failed cases are `culprits`, from which the failure has spread, the example is one of those.
    """

    failed: Array
    states: Array | None
    explain: Callable[[int], tuple[Any, Any, str]]
    errors: Array | None = None
    culprits: Array | None = None
    offsets: Array | None = None
    """The constant by which a case counts relative values otherwise than the reference does."""
    undecided: Array | None = None
    """A mask of the cases that would fail if the reference were off by all that it may be."""
    doubt: str = ""
    """A sentence on why the cases that do not fail give no grounds for a pass, if they do not."""
    needed_rtol: float | None = None
    """The least `rtol` that would pass all cases. It is None if no `rtol` changes them."""
    causes: Array | None = None
    """Why each case fails, unless all that do are `WRONG`."""
    trace: Callable[[], Trace] | None = None
    """Tells the sources of the failures from those that they caused, if not all are sources."""
    is_lenient: bool = False
    """Whether some actions pass that are not optimal."""
    transient: Array | None = None
    """A mask of the poor actions that pass, since the policy leaves their states for good."""
    average_loss: float | None = None
    """A bound on what the poor actions that fail take from the long-run average."""
    is_only_rounding: bool = False
    """Whether rounding explains all of `errors`."""
    errors_are_shares: bool = False
    """Whether an infinite error is a figure to report, and no sign of a missing answer."""

    @staticmethod
    def failing(states: Array, note: str, cause: int = MISSING) -> "CaseResults":
        """A failure in each of `states`, by default for want of an answer."""
        every = np.ones(len(states), bool)
        causes = np.full(len(states), cause)
        return CaseResults(every, states, lambda _: (None, None, note), causes=causes)

    @staticmethod
    def stateless_failure(note: str, cause: int) -> "CaseResults":
        """One failure that belongs to a whole parameter setting, and to no state."""
        causes = np.array([cause])
        return CaseResults(np.ones(1, bool), None, lambda _: (None, None, note), causes=causes)

    @staticmethod
    def one(failed: bool, state: int, explanation: tuple[Any, Any, str]) -> "CaseResults":
        """A single case. Its `explanation` is what was expected, what was got, and a note."""
        return CaseResults(np.array([failed]), np.array([state]), lambda _: explanation)

    def take(self, rows: Array) -> "CaseResults":
        """The cases in some `rows`. Every array has one entry for each case."""
        parts: dict[str, Any] = {
            name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        if trace := self.trace:
            parts["trace"] = lambda: trace().take(rows)
        return replace(self, explain=lambda case: self.explain(rows[case]), **parts)

    @cached_property
    def worst(self) -> float:
        """The largest error, among the cases that have an answer."""
        if self.errors is None:
            return 0.0
        errors = np.asarray(self.errors, float)
        worst = errors.max(initial=0)
        if np.isfinite(worst) or self.errors_are_shares:
            return float(worst)
        return float(errors.max(initial=0, where=np.isfinite(errors)))


@dataclass(frozen=True)
class Counterexample:
    """A case in which a check fails.

    Attributes
    ----------
    scenario
        The parameter setting.
    state, horizon
        Where it fails. Each is None if it does not apply.
    expected, got
        The reference's answer and the candidate's.
    q
        The reference's value of each action in that state.
    """

    scenario: Any
    state: Label | None
    horizon: Horizon | None
    expected: Any
    got: Any
    note: str = ""
    q: Mapping[Label, float] | None = field(default=None, kw_only=True, hash=False)

    def to_dict(self) -> dict[str, Any]:
        q = self.q and {label_text(action): value for action, value in self.q.items()}
        return {**shown_json({**vars(self), "q": q}), "scenario": self.scenario.to_dict()}


@dataclass(frozen=True)
class CheckResult:
    """The result of one check or claim.

    Attributes
    ----------
    name, status, reason
        The status is `"pass"`, `"fail"`, `"inconclusive"`, or `"skip"` with a reason. From
        `mdpvalidate.prove` it is `"proved"`, `"refuted"` or `"open"`.
    cases, coverage
        The number of comparisons, and a phrase that says what they were.
    failures, wrong, missing, raised
        The number of failed cases, and how many had a wrong answer, no answer or an exception.
    worst
        The largest error, as a cost or reward. For the check `matrices` it is a probability.
    counterexample
        The smallest failure: by the size of the model, then the horizon, then the state's distance
        from the start.
    largest
        The failure with the largest error, or one without an answer.
    where
        A condition, such as `"s = 40"`, that holds where the failures originate and nowhere else.
    """

    name: str
    status: str
    cases: int
    failures: int
    worst: float
    coverage: str
    counterexample: Counterexample | None = None
    reason: str | None = None
    where: str | None = None
    largest: Counterexample | None = None
    wrong: int = 0
    missing: int = 0
    raised: int = 0

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "worst": shown_json(self.worst),
            "counterexample": self.counterexample and self.counterexample.to_dict(),
            "largest": self.largest and self.largest.to_dict(),
        }


@dataclass(frozen=True, kw_only=True)
class RangeFailure:
    """The simplest `setting` of the ranges at which a search found a `check` to fail.

    It has the exact text of each value, and is None if the check fails only within the whole
    search. `command` reproduces the failure: in a shell or, if the check was given Python objects,
    in Python. `confirmed` says whether a claim fails in fractions too, and is None for a check of
    a solver.
    """

    check: str
    setting: Mapping[str, str] | None = field(hash=False)
    command: str
    confirmed: bool | None = None
    why_unconfirmed: str | None = None


@dataclass(frozen=True, kw_only=True)
class RangeSearch:
    """How a search of `ranges` went.

    `points` settings were judged. Further ones were `refused` by the family, or had a model and
    were `unsolved`.
    """

    ranges: tuple[str, ...]
    assumptions: tuple[str, ...]
    seed: int
    points: int
    refused: int
    unsolved: int
    failures: tuple[RangeFailure, ...]

    def failure(self, check: str) -> RangeFailure | None:
        return next((each for each in self.failures if each.check == check), None)

    def to_dict(self) -> dict[str, Any]:
        return {
            **vars(self),
            "ranges": list(self.ranges),
            "assumptions": list(self.assumptions),
            "failures": [asdict(each) for each in self.failures],
        }


class Picture(Protocol):
    """What a subject adds to the page."""

    def html(self) -> str:
        """A section of the page, with users' text escaped."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """The result of a check, of a test of claims, or of an attempt to prove them.

    A report is true if it passed, and `print(report)` gives the command's text.

    Attributes
    ----------
    checks
        A `CheckResult` for each check or claim.
    reference, candidate
        The names of the solvers that were compared.
    scenarios, state_count
        The parameter settings that were checked, and the number of their states.
    diagnosis
        The known mistakes that reproduce a failing candidate's values.
    notes
        Sentences on how the comparison was made: sampling, precision, and what was left out.
    passes_at_rtol
        If a failure looks like a matter of precision: an `rtol` with which the check passes.
    tuned
        With `tune`: an entry for each setting, with its `scenario`, `state`, `tuned` and `tuning`.
    search
        With `ranges`: how the search went. A check that fails is then reported only for its
        simplest failing setting.
    """

    reference: str
    candidate: str
    scenarios: tuple[Any, ...]
    state_count: int
    checks: tuple[CheckResult, ...]
    notes: tuple[str, ...] = ()
    diagnosis: list[str] = field(default_factory=list)
    diagnosis_note: str | None = None
    passes_at_rtol: float | None = None
    search: RangeSearch | None = None
    tuned: tuple[Mapping[str, Any], ...] = ()
    _has_optimal_decisions: bool = field(default=False, repr=False)
    _doubts: tuple[str, ...] = field(default=(), repr=False)
    """Sentences on why there are no grounds for a pass."""
    _extent: tuple[str, ...] = field(default=(), repr=False)
    """Phrases for the verdict's line, on what was left out."""
    _source: str = field(default="", repr=False)
    _errors: Mapping[Horizon, float] = field(default_factory=dict, repr=False)
    """The largest error of a value at each finite horizon, for the page's plot."""
    _picture: Picture | None = field(default=None, repr=False)

    @property
    def verdict(self) -> str:
        """`"failed"` if a case failed, else `"inconclusive"` for a `reason`, or `"passed"`."""
        if any(each.failures for each in self.checks):
            return "failed"
        return "inconclusive" if self.reason else "passed"

    @property
    def reason(self) -> str | None:
        """Why the result is inconclusive, if it is."""
        if any(each.failures for each in self.checks):
            return None
        return " ".join(self._doubts) or self._why_empty()

    def _why_empty(self) -> str | None:
        compared = any(each.cases for each in self.checks if each.name in ANSWER_CHECKS)
        return None if compared else "Nothing was compared."

    @property
    def passed(self) -> bool:
        """Whether the verdict is `"passed"`."""
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        """So that `assert check(...)` can fail."""
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "reason": self.reason,
            "reference": self.reference,
            "candidate": self.candidate,
            "scenario_count": len(self.scenarios),
            "state_count": self.state_count,
            "checks": [each.to_dict() for each in self.checks],
            "diagnosis": list(self.diagnosis),
            "diagnosis_note": self.diagnosis_note,
            "passes_at_rtol": self.passes_at_rtol,
            "notes": list(self.notes),
            **({"search": self.search.to_dict()} if self.search else {}),
            **({"tuned": list(self.tuned)} if self.tuned else {}),
        }

    def __str__(self) -> str:
        from mdpvalidate.report.text import to_text

        return to_text(self)

    def _repr_html_(self) -> str:
        from mdpvalidate.report.notebook import report_html

        return report_html(self)
