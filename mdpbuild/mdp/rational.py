"""An MDP in fractions. It is made again from its source, which may have changed meanwhile."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.usercode import pickled
from mdpbuild.errors import InputError, InputWarning
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import Factor, make_matrix, row_sums
from mdpbuild.mdp import MDP, mean_after_stage

Make = Callable[[bool], MDP]
"""Makes an MDP from its source: in fractions if given True, and else in floats."""


@dataclass(frozen=True, eq=False)
class Rational:
    """A way to make `floats` again from its source, as a rule in fractions."""

    floats: MDP
    make: Callable[..., MDP]

    def __call__(self, *arguments: Any) -> MDP:
        return self.make(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        """A model's functions are often lambdas, which `pickle` alone cannot store."""
        try:
            data = self.make.args[0] if isinstance(self.make, _Stored) else pickled(self.make)
        except Exception:
            # The floats are still worth having. Only the exact solver will miss the source.
            return Rational, (self.floats, _lost)
        return Rational, (self.floats, _Stored(_make_stored, data))


class _Stored(partial[MDP]):
    """A way to make an MDP that is unpickled only when it is needed."""


def _make_stored(data: bytes, *arguments: Any) -> MDP:
    return pickle.loads(data)(*arguments)


def _lost(*_: Any) -> MDP:
    raise InputError("this MDP was pickled without its model's code. Build it again.")


def with_rational(make: Make, floats: MDP | None = None) -> MDP:
    """The MDP in floats, able to give itself in fractions. Give `floats` if it is made already."""
    mdp = floats or make(False)
    return replace(mdp, rational=Rational(mdp, partial(_from_source, mdp, make)))


def in_fractions(mdp: MDP) -> MDP:
    """`mdp` in fractions, with any fields that were replaced since it was made."""
    if mdp.rational is None:
        raise InputError(
            "the exact solver needs numbers as they were written, and this model holds binary "
            "floats. Use a scenario, a Python model or a text format, or another solver."
        )
    made = mdp.rational.floats if isinstance(mdp.rational, Rational) else mdp
    if made.decision is not mdp.decision or list(map(id, made.events)) != list(map(id, mdp.events)):
        raise InputError("this MDP's matrices were replaced, so it has no exact numbers any more")
    exact = mdp.rational()
    weights = {
        name: exact.weights[name] if made.weights.get(name) == weight else to_fraction(weight)
        for name, weight in mdp.weights.items()
    }
    terminal = exact.terminal_values
    if mdp.terminal_values is not made.terminal_values:
        given = mdp.terminal_values
        terminal = None if given is None else np.array([*map(to_fraction, given)], object)
    kept = {"decision": exact.decision, "events": exact.events, "rational": None}
    return replace(mdp, weights=weights, terminal_values=terminal, **kept)  # type: ignore[arg-type]


def as_written(mdp: MDP) -> MDP:
    """`mdp` in fractions. Without a source that has them, its floats are read as decimals."""
    if mdp.rational is not None:
        return in_fractions(mdp)
    exactly = np.frompyfunc(_decimal, 1, 1)
    pairs = mdp.decision.pairs()

    def exact(factor: Factor) -> Factor:
        matrix = factor.matrix
        data = exactly(factor.matrix.data)
        # Decimals seldom sum to 1 exactly, so each row is scaled.
        data /= np.repeat(row_sums(data, matrix.indptr), np.diff(matrix.indptr))
        counters = {name: exactly(counts) for name, counts in factor.counters.items()}
        return Factor(make_matrix(data, matrix.indices, matrix.indptr, matrix.shape[1]), counters)

    return replace(
        mdp,
        decision=replace(pairs, factor=exact(pairs.factor)),
        events=tuple(map(exact, mdp.events)),
        weights={name: _decimal(weight) for name, weight in mdp.weights.items()},
    )


def _decimal(number: Any) -> Fraction:
    return Fraction(str(number))


def looks_rounded(exact: MDP) -> bool:
    """Whether an MDP in fractions has numbers such as 0.3333333333333333, which stand for others.

    The last digits are meant if it has a probability that is hardly larger than they are.
    """
    pairs = exact.decision.pairs()
    chances = np.concatenate([each.matrix.data for each in (pairs.factor, *exact.events)])
    numbers = {*chances.tolist(), *exact.pair_costs(pairs).tolist()}
    return chances.min() > 1e-9 and any(number.denominator > 10**12 for number in numbers)


def _from_source(mdp: MDP, make: Make) -> MDP:
    """The MDP in fractions, once its source is seen to give the same floats as before."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # They were given the first time.
        now = make(False)
    if not (_are_alike(now, mdp) and all(map(np.array_equal, _summary(now), _summary(mdp)))):
        raise InputError(
            "the exact solver reads the model's source again, and that has changed since it was "
            "loaded or built. Load or build it again."
        )
    exact = make(True)
    if not _are_alike(exact, mdp):
        raise InputError(
            "in fractions the model reaches other states than in floats, as it does if a "
            "probability is below 1e-308. Leave such outcomes out, or use another solver."
        )
    return exact


def _are_alike(one: MDP, other: MDP) -> bool:
    """Whether the matrices of one MDP can stand under the names and the units of another."""
    same_names = one.states == other.states and one.actions == other.actions
    return same_names and one.stage_rate == other.stage_rate


def _summary(mdp: MDP) -> list[Array]:
    """A fingerprint of an MDP, in which a mean of random numbers stands for each row."""
    pairs = mdp.decision.pairs()
    weights = np.random.default_rng(0).random(len(mdp.states))
    means = mean_after_stage(mdp, pairs, weights)
    return [pairs.action, mdp.pair_costs(pairs), means, np.asarray(mdp.terminal_values)]
