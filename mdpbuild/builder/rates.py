"""Uniformising a model in continuous time, or one whose stages take unequal times."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.model import AMOUNT, CONTINUOUS, DECISIONS, Functions, Model, Rates


class Uniformised:
    """The outcomes of one stage, of which there are `stage_rate` in a unit of time.

    Every outcome of a stage has the same amount. `fastest` is the largest total rate met so far.
    With a `stage_rate` of None, the outcomes only lead where the rates do.
    """

    def __init__(self, rates: Rates, stage_rate: Fraction | None, exact: bool) -> None:
        self._rates, self._stage_rate, self.fastest = rates, stage_rate, 0.0
        self._number: Callable[[Any], Any] = to_fraction if exact else float
        self._uniform = self._number(stage_rate or 1)
        self._length = 1 / self._number((stage_rate or 1) + discount_rate_of(rates))

    def __call__(self, state: Any, action: Any) -> Iterator[tuple[Any, Any, Any]]:
        moves = [self._move(each) for each in self._rates.outcomes(state, action)]
        total = sum(rate for rate, _, _ in moves)
        self.fastest = max(self.fastest, float(total))
        running = self._rates.running(state, action) if self._rates.running else 0
        amount = self._amount([(1, running), *((rate, lump) for rate, _, lump in moves if rate)])
        uniform = self._uniform if self._stage_rate else 2 * total + 1
        yield (uniform - total) / uniform, state, amount
        for rate, successor, _ in moves:
            yield rate / uniform, successor, amount

    def _move(self, given: Any) -> tuple[Any, Any, Any]:
        try:
            rate, successor, lump = given
            rate = self._number(int(rate) if isinstance(rate, bool) else rate)
        except (TypeError, ValueError):
            raise InputError(
                f"each of rates() must be (rate, next_state, lump_amount), not {given!r:.80}"
            ) from None
        if not 0 <= rate < math.inf:
            raise InputError(f"a rate is {rate}, but must be finite and not negative")
        return rate, successor, lump

    def _amount(self, flows: list[tuple[Any, Any]]) -> Any:
        """The amount of one stage, from amounts and how often they come in a unit of time."""
        if all(type(amount) in (int, float) for _, amount in flows):
            return sum(rate * self._number(amount) for rate, amount in flows) * self._length
        counts: dict[Any, Any] = {}
        for rate, amount in flows:
            for name, count in amount.items() if isinstance(amount, Mapping) else [(None, amount)]:
                counts[name] = counts.get(name, 0) + rate * self._number(count + 0) * self._length
        plain = counts.pop(None, 0)
        return {**counts, AMOUNT: plain + counts.get(AMOUNT, 0)} if counts else plain


def discount_rate_of(rates: Rates) -> Fraction:
    if (rate := to_fraction(rates.discount_rate, "discount_rate")) < 0:
        raise InputError(f"discount_rate is {rates.discount_rate}, but must not be negative")
    return rate


def stage_rate_above(fastest: float) -> Fraction:
    """A number of two digits above `fastest`, which floats and fractions then agree on."""
    if not fastest:
        return Fraction(1)
    unit = Fraction(10) ** (math.floor(math.log10(fastest)) - 1)
    return math.ceil(fastest * (1 + 1e-9) / unit) * unit


def in_stages(model: Model, stage_rate: Fraction | None, exact: bool = False) -> Model:
    """The model in discrete time that has the same values."""
    rates = model.decision
    assert isinstance(rates, Rates)
    if model.discount != 1 or model.horizon != math.inf:
        raise InputError(CONTINUOUS)
    discount = stage_rate / (stage_rate + discount_rate_of(rates)) if stage_rate else 1
    decision = Functions(rates.actions, Uniformised(rates, stage_rate, exact))
    return replace(model, decision=decision, discount=discount)


def in_rates(model: Model, exact: bool) -> Model:
    """The model of rates that has the same averages `per` unit of time, and relative values.

    Each rate is a probability over the expected duration of its action (Schweitzer).
    """
    functions, name = model.decision, str(model.per)
    assert isinstance(functions, Functions)
    rates = partial(_rates, functions.outcomes, name, to_fraction if exact else float)
    weights = {name: 0, **model.weights, DECISIONS: 0}
    return replace(model, decision=Rates(functions.actions, rates), weights=weights)


def _rates(
    outcomes: Callable[..., Any], name: str, number: Callable[[Any], Any], state: Any, action: Any
) -> list[tuple[Any, Any, Any]]:
    moves = []
    for outcome in outcomes(state, action):
        try:
            chance, successor, amount = outcome
            counts = amount if isinstance(amount, Mapping) else {AMOUNT: amount}
            moves.append((number(chance + 0), successor, {**counts, DECISIONS: 1}))
        except (TypeError, ValueError):
            raise InputError(
                f"an outcome must be (probability, next_state, amount), not {outcome!r:.80}"
            ) from None
    chances = [chance for chance, _, _ in moves]
    if not abs(sum(chances) - 1) <= ROW_TOLERANCE:
        raise InputError(f"the probabilities sum to {float(sum(chances)):.12g}, not 1")
    if min(chances) < 0:
        raise InputError(f"a probability is {min(chances)}, but must lie between 0 and 1")
    duration = sum(p * number(counts.get(name, 0) + 0) for p, _, counts in moves if p)
    if not 0 < duration < math.inf:
        raise InputError(
            f"its expected duration is {float(duration):g}, but must be positive and finite. "
            f"Give it in each amount, as in {{{AMOUNT!r}: 3, {name!r}: 0.5}}."
        )
    return [(chance / duration, successor, counts) for chance, successor, counts in moves]
