"""The numbers of one offloading problem. This is all that the two routes to its answer share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from mdpbuild._support.numerals import (
    Horizon,
    rounding_slack,
    split_list,
    to_fraction,
    to_horizon,
    to_integer,
    to_json_number,
)
from mdpbuild.errors import InputError, LimitError, warn

if TYPE_CHECKING:
    from mdpbuild.model import Model

State = tuple[int, ...]
"""`(n_1, ..., n_N)`: the number of tasks with each deadline."""

MAX_DEADLINE = 200
MAX_BATCH = 100
MAX_COST = 10**100


class ExactNumbers(NamedTuple):
    """A scenario's numbers as they were written."""

    agent_probability: Fraction
    service_probability: Fraction
    offload_cost: Fraction
    penalty_cost: Fraction
    local_cost: Fraction
    arrivals: tuple[Fraction, ...]


def _alias(name: str) -> Any:
    return property(lambda self: getattr(self, name), doc=f"The paper's symbol for `{name}`.")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The parameters of the offloading model. `mdpbuild.load_scenario` makes one.

    A scenario is immutable and hashable. Each parameter is an attribute under both of its names.

    Attributes
    ----------
    max_deadline, N
        The longest deadline of a task, in slots.
    horizon, T
        The number of slots, or `math.inf`.
    agent_probability, p_a
        The probability that the agent who takes offloaded tasks is present in a slot.
    service_probability, mu
        The probability that the local server completes a task in a slot.
    offload_cost, C_o
        The cost of offloading a task.
    penalty_cost, C_p
        The cost of a task that expires.
    arrivals, p
        `p[k]` is the probability that a task with deadline k arrives, and `p[0]` that none does.
    local_cost
        The cost of a task that is served locally.
    batch
        The number of independent arrival draws in a slot.
    exact
        The same numbers as fractions. The other attributes are ints and floats.
    """

    max_deadline: int
    horizon: Horizon
    agent_probability: float
    service_probability: float
    offload_cost: float
    penalty_cost: float
    arrivals: tuple[float, ...]
    local_cost: float = 0.0
    batch: int = 1
    exact: ExactNumbers = field(init=False, repr=False, compare=False)

    NOUN = "scenario"
    HEADING = "scenario"

    N = _alias("max_deadline")
    T = _alias("horizon")
    p_a = _alias("agent_probability")
    mu = _alias("service_probability")
    C_o = _alias("offload_cost")
    C_p = _alias("penalty_cost")
    p = _alias("arrivals")

    def __post_init__(self) -> None:
        size = to_max_deadline(self.max_deadline)
        exact = ExactNumbers(
            to_probability(self.agent_probability, "agent_probability (p_a)"),
            to_probability(self.service_probability, "service_probability (mu)"),
            _cost(self.offload_cost, "offload_cost (C_o)"),
            _cost(self.penalty_cost, "penalty_cost (C_p)"),
            _cost(self.local_cost, "local_cost"),
            _arrivals(self.arrivals, size),
        )
        plain = {
            **{name: float(getattr(exact, name)) for name in exact._fields if name != "arrivals"},
            "arrivals": tuple(map(float, exact.arrivals)),
            "max_deadline": size,
            "horizon": to_horizon(self.horizon, "horizon (T)"),
            "batch": _at_most(to_integer(self.batch, "batch", 1), MAX_BATCH, "batch"),
            "exact": exact,
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def model(self) -> "Model":
        """The scenario as a model for `build`. It starts with no tasks."""
        from mdpbuild.offloading.dynamics import offloading_model

        return offloading_model(self)

    def to_dict(self) -> dict[str, Any]:
        """JSON data that `load_scenario` reads back exactly."""
        numbers = self.exact._asdict()
        arrivals = numbers.pop("arrivals")
        return {
            "max_deadline": self.max_deadline,
            "horizon": "inf" if self.horizon == math.inf else self.horizon,
            **{name: to_json_number(number) for name, number in numbers.items()},
            "arrivals": [to_json_number(chance) for chance in arrivals],
            "batch": self.batch,
        }

    by_name = to_dict

    def __str__(self) -> str:
        data = self.to_dict()
        chances = ",".join(map(str, data["arrivals"]))
        text = (
            "N={max_deadline} T={horizon} p_a={agent_probability} mu={service_probability} "
            "C_o={offload_cost} C_p={penalty_cost}"
        ).format(**data)
        if len(set(self.exact.arrivals)) == 1:
            text += " p=uniform"
        elif len(set(self.exact.arrivals[1:])) == 1:
            text += f" p_0={data['arrivals'][0]}"
        else:
            text += f" p={chances}"
        if self.local_cost:
            text += f" local_cost={data['local_cost']}"
        if self.batch > 1:
            text += f" batch={self.batch}"
        return text


def to_state(scenario: Scenario, state: object) -> State:
    """`(n_1, ..., n_N)` from a sequence of counts, or from text such as "0,1,2" or "[0 1 2]"."""
    entries: Any = split_list(state) if isinstance(state, str) else state
    entries = list(entries) if hasattr(entries, "__iter__") else [entries]
    shown = ",".join(map(str, entries))[:100]
    if len(entries) != scenario.max_deadline:
        raise InputError(
            f"state ({shown}) has {len(entries)} entries, but max_deadline = "
            f"{scenario.max_deadline} needs one for each deadline"
        )
    if all(type(entry) is int and 0 <= entry < 10**18 for entry in entries):
        return tuple(entries)
    counts = tuple(to_integer(entry, f"each entry of state ({shown})", 0) for entry in entries)
    _at_most(max(counts), 10**100, f"an entry of state ({shown})")
    return counts


def to_max_deadline(value: object) -> int:
    return _at_most(to_integer(value, "max_deadline (N)", 1), MAX_DEADLINE, "max_deadline (N)")


def to_probability(value: object, name: str) -> Fraction:
    number = to_fraction(value, name)
    if not 0 <= number <= 1:
        raise InputError(f"{name} is {value}, but a probability must be from 0 to 1")
    return number


def _at_most(number: int, limit: int, name: str) -> int:
    if number > limit:
        raise LimitError(f"{name} is {number:.6g}, past the limit of {limit:g}")
    return number


def _cost(value: object, name: str) -> Fraction:
    number = to_fraction(value, name)
    if number < 0:
        raise InputError(f"{name} is {value}, but a cost must not be negative")
    if number and not Fraction(1, MAX_COST) <= number <= MAX_COST:
        raise LimitError(f"{name} is {value}, outside the limits of 1e-100 and 1e100")
    return number


def _arrivals(given: Sequence[object], size: int) -> tuple[Fraction, ...]:
    if isinstance(given, str | dict) or not hasattr(given, "__len__"):
        raise InputError(f'arrivals must be "uniform" or a list p_0 to p_{size}, not {given!r}')
    if len(given) != size + 1:
        raise InputError(
            f"arrivals has {len(given)} entries, but max_deadline = {size} needs {size + 1} "
            f"(p_0 to p_{size})." + (" Did you leave out p_0?" if len(given) == size else "")
        )
    chances = [to_probability(entry, f"p_{k} in arrivals") for k, entry in enumerate(given)]
    total = sum(chances, Fraction(0))
    if abs(total - 1) > 1e-14:
        if abs(total - 1) > rounding_slack(given):
            raise InputError(f"arrivals sum to {float(total):.15g}, not 1")
        warn(f"arrivals sum to {float(total):.15g}; they were taken as rounded, and scaled to 1")
    return tuple(chance / total for chance in chances)
