"""A model in symbols: what its code does at every state and parameter setting."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.polynomials import ONE, ZERO, Fact, Point, Polynomial, unknown


@dataclass(frozen=True)
class Move:
    """A transition to a `state`. Its `weight` is a probability, or a rate in continuous time."""

    weight: Polynomial
    state: Point


@dataclass(frozen=True)
class Choice:
    """An action, with its expected cost or reward. In continuous time that is per unit of time."""

    action: Label
    amount: Polynomial
    moves: tuple[Move, ...] = ()
    ending: Polynomial = ZERO
    """The probability of going to an end state outside the domain, such as "sold". The value of
    that state is 0 at every horizon, so it needs no move."""


@dataclass(frozen=True)
class Path:
    """One way through the model's code. Wherever all its `guards` hold, these are the `choices`.

    The guards are all the comparisons that the code made, so a path is true by itself, whichever
    other paths were found. Where they hold, so do the `definitions`, which say what the
    reciprocals are that the path uses.
    """

    guards: tuple[Fact, ...]
    choices: tuple[Choice, ...]
    definitions: tuple[Fact, ...] = ()
    is_end: bool = False
    """Whether the state is absorbing. Its one choice is then to stay, at no cost."""
    is_excluded: bool = False
    """Whether the parameters break an assumption, or the family refuses them. Nothing is claimed
    there, and the path has no choices."""


@dataclass(frozen=True)
class Interval:
    """The whole numbers that a state's `variable` runs over. An open end is None."""

    variable: str
    low: Polynomial | None
    high: Polynomial | None

    def __str__(self) -> str:
        """As `--domain` takes it."""
        ends = ["" if end is None else str(end) for end in (self.low, self.high)]
        return f"{self.variable}={':'.join(ends)}"


@dataclass(frozen=True, kw_only=True)
class SymbolicModel:
    """The recursion that a proof is about, on the box `domain`, wherever the `assumptions` hold.

    With `best` for the minimum, or the maximum if the model is to `maximize`,

        V[0](x) = the amount of the one choice on x's path among `terminal`
        scale * V[t + 1](x) = best of Q(x, choice) over the choices on x's path among `paths`

    In discrete time, `scale` is 1 and Q = amount + discount * sum(weight * V[t](state)).
    In continuous time, `scale` is rate + discount_rate and
    Q = amount + sum(weight * V[t](state)) + (rate - sum(weight)) * V[t](x).
    """

    domain: tuple[Interval, ...]
    parameters: tuple[str, ...]
    """The unknowns that have a range."""
    whole: frozenset[str]
    """The unknowns that are whole numbers: the variables, and some of the parameters."""
    assumptions: tuple[Fact, ...]
    """The ranges, and what is assumed of the parameters."""
    paths: tuple[Path, ...]
    terminal: tuple[Path, ...]
    maximize: bool = False
    discount: Polynomial = ONE
    rate: Polynomial | None = None
    """The uniformisation rate, or None in discrete time."""
    discount_rate: Polynomial = ZERO
    reciprocals: Mapping[str, Polynomial] = field(default_factory=dict, hash=False)
    """Further unknowns, each of which is 1 over an expression in the parameters."""
    modes: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    """For a variable that the code has as a string or an enum member, what 0, 1, ... stand for."""

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(interval.variable for interval in self.domain)

    @property
    def state(self) -> Point:
        """The general state, x."""
        return tuple(map(unknown, self.variables))

    @property
    def scale(self) -> Polynomial:
        return ONE if self.rate is None else self.rate + self.discount_rate

    def inside(self, point: Point) -> list[Fact]:
        """The facts which say that a point is in the domain."""
        facts = []
        for entry, interval in zip(point, self.domain, strict=True):
            if interval.low is not None:
                facts.append(Fact(entry - interval.low))
            if interval.high is not None:
                facts.append(Fact(interval.high - entry))
        return facts
