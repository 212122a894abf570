"""What `evaluate` returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

from mdpbuild._support.numerals import json_horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label, shown_json
from mdpbuild.problems.problem import Problem

_ALWAYS_LISTED = (
    "policy",
    "value",
    "average",
    "derived",
    "simulation",
    "gap",
    "relative_gap",
    "counters",
    "tuned",
)
_LISTED_IF_ASKED = ("tuning", "reach")


class Facts(NamedTuple):
    """What the JSON of an evaluation holds beside its figures."""

    question: dict[str, Any]
    listed: tuple[str, ...]
    """The fields that apply to its model."""
    truncation: Mapping[str, Any] = {}

    @staticmethod
    def of(problem: Problem, model: Any, state: Label | None, truncation: str) -> "Facts":
        question = {
            "scenario": problem.parameters.to_dict(),
            "state": state,
            "horizon": json_horizon(problem.horizon_from(state)),
            "discount": float(model.discount),
            "objective": "maximize" if model.maximize else "minimize",
            "truncation": truncation,
        }
        listed = list(_ALWAYS_LISTED)
        if problem.subject_to:
            listed.append("feasible")
        return Facts(shown_json(question), tuple(listed))


@dataclass(frozen=True)
class Simulation:
    """The mean of `runs` runs, with its `confidence` interval from `low` to `high`.

    It estimates the policy's value or, where there is none, its average. `counters` holds the mean
    counts, which are attributes too. If nothing was built, `difference` has the
    `mean`, `low` and `high` of this policy's total less the first policy's, on the same random
    numbers.
    """

    runs: int
    seed: int
    confidence: float
    mean: float
    low: float
    high: float
    counters: Mapping[str, float] = field(default_factory=dict, hash=False)
    difference: Mapping[str, float] | None = field(default=None, hash=False)

    def __getattr__(self, name: str) -> float:
        return _entry(self, "counters", name)


@dataclass(frozen=True)
class Tuning:
    """How many `combinations` were tried, and how many of them were left out for each reason.

    `at_end` names the keys whose best value is the least or the greatest that was tried, so that a
    better one may lie beyond.
    """

    combinations: int
    unstable: int
    infeasible: int
    at_end: tuple[str, ...]


@dataclass(frozen=True)
class Reach:
    """The `probability` of coming to a state with the `label` before the horizon.

    If that is certain, `time` is its expected length, in time steps or in units of time.
    """

    label: str
    probability: float
    time: float | None


def _entry(result: object, mapping: str, name: str) -> Any:
    """An entry of one of a result's mappings, as an attribute of the result."""
    entries = vars(result).get(mapping, {})  # A result that is being unpickled has no fields yet.
    if name not in entries:
        raise AttributeError(f"{type(result).__name__!r} object has no attribute {name!r}")
    return entries[name]


class _OnDemand:
    """A field that, unless it was given, the evaluation's trial works out when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __repr__(self) -> str:
        return "..."

    def __set__(self, evaluation: object, value: object) -> None:
        if value is not self:
            vars(evaluation)[self._name] = value

    def __get__(self, evaluation: Any, owner: type | None = None) -> Any:
        if evaluation is None:
            return self
        if self._name in vars(evaluation):
            return vars(evaluation)[self._name]
        return getattr(evaluation._trial, self._name, None)


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The exact performance of one policy, as `mdpbuild.evaluate` returns it.

    Values are costs or rewards, as in the model. A quantity that is not defined is None.

    Attributes
    ----------
    policy
        Its name.
    value
        The expected total cost or reward. At an infinite horizon without a discount, it may not
        exist.
    average
        The cost or reward per time step, or per unit of time. It is None if there is a discount.
    gap
        How much worse than optimal it is, and never negative. It compares totals if the optimum
        has one, and else averages. Reading it solves the model.
    relative_gap
        The gap as a share of the optimum. It is None if the optimum is 0.
    counters
        The expected total of each named count or, where there is no `value`, its average.
    within
        If the model was truncated: the box that was given, or else the one that was solved.
    wider
        Only under `as_cut`: the value, or else the average, on a wider box.
    feasible
        Whether it meets the constraints, if there are any. If it does not, it has no `gap`.
    tuned, tuning
        With `tune`: the best value of each keyword parameter, and a record of the search, with
        `combinations`, `unstable`, `infeasible` and `at_end`.
    reach
        With `reach`: the `probability` of getting there, and the expected `time` if that is 1.
    simulation
        With `simulate`: the Monte Carlo `mean`, and its confidence interval from `low` to `high`.
    derived
        The further figures of an offloading scenario, such as `utilisation`. Each is an attribute
        too.

    Examples
    --------
    >>> import math, mdpbuild
    >>> def outcomes(wear, action):
    ...     return [(1, 0, 5)] if action == "mend" else [(1, min(wear + 1, 3), wear)]
    >>> model = mdpbuild.Model.from_functions(0, lambda wear: ["run", "mend"], outcomes)
    >>> result = mdpbuild.evaluate(model, {0: "run", 1: "mend"}, horizon=math.inf)
    >>> result.average, result.gap, result.stationary()
    (2.5, 0.5, {0: 0.5, 1: 0.5, 2: 0.0, 3: 0.0})
    """

    policy: str
    value: float | None
    average: float | None
    derived: Mapping[str, Any] = field(default_factory=dict, hash=False)
    simulation: Simulation | None = None
    gap: float | None = field(default=_OnDemand(), hash=False)  # type: ignore[assignment]
    relative_gap: float | None = field(default=_OnDemand(), hash=False)  # type: ignore[assignment]
    counters: Mapping[str, float | None] = field(default=_OnDemand(), hash=False)  # type: ignore[arg-type]
    within: Mapping[str, list[int]] | None = field(default=None, hash=False)
    wider: float | None = None
    feasible: bool | None = None
    tuned: Mapping[str, Any] = field(default_factory=dict, hash=False)
    tuning: Tuning | None = None
    reach: Reach | None = None

    _trial: ClassVar[Any] = None
    """What works out the figures that are asked for later. A copy has none."""

    _facts: ClassVar[Any] = None

    def _with(self, facts: Facts, trial: Any = None) -> "Evaluation":
        object.__setattr__(self, "_facts", facts)
        object.__setattr__(self, "_trial", trial)
        return self

    def __getattr__(self, name: str) -> Any:
        return _entry(self, "derived", name)

    def __repr__(self) -> str:
        figures = _flattened(self._figures() | {"tuned": self.tuned or None}).items()
        known = [f"{name}={value!r}" for name, value in figures if value is not None]
        return f"Evaluation({', '.join(known)})"

    def __getstate__(self) -> dict[str, Any]:
        """The figures alone, without the model."""
        return {**self._figures(), "_facts": self._facts}

    def _figures(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def to_dict(self, stationary: bool = False) -> dict[str, Any]:
        """What `mdpbuild evaluate --json` prints for this policy alone.

        `stationary` adds the long-run share of each state that has one.
        """
        facts = self._facts
        listed = [*facts.listed, *(name for name in _LISTED_IF_ASKED if getattr(self, name))]
        result = {key: value for key, value in asdict(self).items() if key in listed}
        result = _flattened(result) | dict(facts.truncation)
        if self.simulation:
            # A count that is a key of the result is a key of its estimate too.
            counts = self.simulation.counters
            result["simulation"] |= {name: counts[name] for name in counts if name in self.derived}
        if stationary:
            shares = self.stationary().items()
            result["stationary"] = [{"state": s, "share": share} for s, share in shares if share]
        return {**facts.question, "results": [shown_json(result)]}

    def stationary(self) -> dict[Label, float]:
        """The long-run share of the time steps, or of the time, that the policy spends in each
        state.

        The run begins in the state that was evaluated. A policy that changes with the horizon is
        taken to keep its first decisions for ever.

        Returns
        -------
        dict
            A share for every state, and they sum to 1. Of a model that was truncated, it has the
            states in the given box, or else those whose shares have converged.

        Raises
        ------
        InputError
            If the model was built only as deep as the horizon, or this is a copy of an evaluation.
        """
        if self._trial is None:
            raise InputError(
                "a copy of an evaluation has no model, and nor has a bare simulation, so evaluate "
                "the policy again"
            )
        return self._trial.stationary()


def _flattened(figures: Mapping[str, Any]) -> dict[str, Any]:
    """An evaluation's fields, with the derived figures in the place of `derived`."""
    flat: dict[str, Any] = {}
    for name, figure in figures.items():
        flat |= figure if name == "derived" else {name: figure}
    return flat
