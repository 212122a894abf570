"""`probability lost`: one factor below 1 on what follows an action, which explains the errors."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import mean_after_stage
from mdpbuild.solvers.terminal import terminal_costs
from mdpvalidate.checks.evidence import Diagnosis, Judged
from mdpvalidate.diagnosis.mistakes import MistakenModel
from mdpvalidate.reference.built import positions_in

LOST = "probability lost"

_MOST_LOST = 0.2
"""A fit that has to drop this share of the probability, or more, is rejected."""
_LEFT_OVER = 0.1
"""The share of the errors that a fit may leave unexplained and still be named."""
_SUSPECT = 0.35
"""The share that it may leave and still be mentioned."""
_MOST_ACTIONS = 8
"""With more actions than this, only a loss from all of them is tried."""
_MOST_POINTS = 4
"""So many of the failing parameter settings are fitted."""
_MOST_WORK = 3e6
"""State-action pairs times Bellman steps, for one fit. It bounds the horizons that are compared."""


class _Leak(NamedTuple):
    """A way of losing probability that fits.

    The fields are in the order in which fits are ranked: the one that leaves least unexplained
    wins, and of equal ones the first that was found.
    """

    unexplained: float
    rank: int
    share: float
    is_ambiguous: bool
    action: Any
    """The action that loses probability, or None for all."""
    loses_costs: bool
    """Whether the lost transitions take their costs with them."""


def lost_probability(trials: Sequence[MistakenModel]) -> Diagnosis | None:
    """One way of losing must fit each failing parameter setting, with a share of its own."""
    fits = [_Fit(each) for each in trials if each.evidence.has_wrong_values][:_MOST_POINTS]
    actions = fits[0].trial.mdp.actions
    places = [None, *(actions if 1 < len(actions) <= _MOST_ACTIONS else ())]
    found: list[_Leak] = []
    for action, loses_costs in ((each, whole) for each in places for whole in (False, True)):
        results = [*takewhile(bool, (fit.fitted(action, loses_costs) for fit in fits))]
        if len(results) == len(fits):
            share, left, is_ambiguous = np.max(np.array(results), axis=0).tolist()
            found.append(
                _Leak(round(left, 6), len(found), share, is_ambiguous, action, loses_costs)
            )
    if not found:
        return None
    left, _, share, is_ambiguous, action, loses_costs = min(found)
    whose = "each action" if action is None else f"action {label_text(action)}"
    fit = (
        f"dropping about {number(share, 2)} of the probability of {whose} explains "
        f"{math.floor(1000 * (1 - left)) / 10:g}% of the error"
    )
    if is_ambiguous:
        return Diagnosis([], f"no mistake stands out, though {fit}.", is_suspect=True)
    # Losing the same share of every future value, and of no cost, is just a lower discount.
    other = "" if loses_costs or action is not None else ", or a discount that is too low"
    return Diagnosis([LOST], f'"{LOST}": {fit}. Look for a tail that is cut off{other}.')


class _Fit:
    """The values at one parameter setting, against those of a model that loses probability.

    A finite horizon is solved again. At an infinite one, a single step must give the values back.
    """

    def __init__(self, trial: MistakenModel) -> None:
        self.trial = trial
        self._mdp = trial.mdp
        self._pairs = self._mdp.decision.pairs()
        self._costs = self._mdp.pair_costs(self._pairs)
        self._places = positions_in(self._mdp.states, trial.states)
        batches = [each for each in trial.evidence.values if not each.is_average]
        first = min((each.answers.horizon for each in batches if each.wrong.any()), default=0)
        # A fit solves the model several times. It always sees a few horizons past the first error.
        last = max(first + 3, _MOST_WORK / len(self._costs) / 20)
        self._batches = [each for each in batches if first and each.answers.horizon <= last]
        self._up_to_first_error = [each for each in self._batches if each.answers.horizon <= first]

    def fitted(self, action: object, loses_costs: bool) -> tuple[float, float, bool] | None:
        """The share lost, the share of the errors left unexplained, and whether it is ambiguous.

        The share lost is found by least squares. The result is None if it does not fit. A fit is
        ambiguous if it is poor, or if adding a constant to all values would fit better.
        """
        if not self._batches or (action is not None and action not in self._mdp.actions):
            return None
        leaks = action is None or self._pairs.action == self._mdp.actions.index(action)
        misfit = partial(self._misfit, np.asarray(leaks, float), loses_costs)
        errors = misfit(0)
        now = errors
        share = 0.0
        probe = 1e-7
        for _ in range(4):  # Gauss and Newton's method. The best actions change with the share.
            slope = (misfit(share + probe) - now) / probe
            if not slope.any():
                return None
            share -= slope @ now / (slope @ slope)
            if not 0 < share < _MOST_LOST:
                return None
            now = misfit(share)
            if np.linalg.norm(now) > np.linalg.norm(errors) / 2:
                return None
        # The large errors of a long horizon must not hide that the first ones are unexplained.
        first_now, first = (misfit(each, self._up_to_first_error) for each in (share, 0))
        left = max(_share_of(now, errors), _share_of(first_now, first))
        most = _LEFT_OVER if self._batches[0].answers.horizon == math.inf else _SUSPECT
        by_constant = _left_by(np.ones(len(errors)), errors)
        if len(errors) < 4 or left > most:
            return None
        # A plain offset or factor that fits far better is the simpler explanation.
        if min(by_constant, self._by_scale) < left / 8 + 1e-6:
            return None
        return float(share), left, by_constant < left or left > _LEFT_OVER

    @cached_property
    def _by_scale(self) -> float:
        """What is left if all values are taken to be too small or too large by one factor."""
        right = np.concatenate([each.expected for each in self._batches])
        errors = np.concatenate([each.aligned(each.expected) for each in self._batches]) - right
        return _left_by(np.nan_to_num(right), np.nan_to_num(errors))

    def _misfit(
        self, leaks: Array, loses_costs: bool, share: float, batches: Sequence[Judged] = ()
    ) -> Array:
        return self._compared(self._step_of(leaks, loses_costs, share), batches or self._batches)

    def _step_of(self, leaks: Array, loses_costs: bool, share: float) -> Callable[[Array], Array]:
        """The Bellman step of a model in which the pairs that `leaks` marks lose `share`."""
        mdp = self._mdp
        pairs = self._pairs
        kept = 1 - share * leaks * ~self.trial.ends[pairs.state]
        costs = self._costs * kept if loses_costs else self._costs
        discounts = float(mdp.discount) * kept

        def step(values: Array) -> Array:
            with np.errstate(invalid="ignore"):
                q = costs + discounts * mean_after_stage(mdp, pairs, values)
                return np.minimum.reduceat(q, pairs.start[:-1])

        return step

    def _compared(self, step: Callable[[Array], Array], batches: Sequence[Judged]) -> Array:
        """How far the candidate's values are from what the steps give."""
        values = terminal_costs(self._mdp, None, exact=False)
        done = 0
        parts = []
        for batch in batches:
            places, got = self._known(batch)
            if batch.answers.horizon == math.inf:
                values = np.full(len(values), np.nan)
                values[places] = got
                values = step(values)
            if self._mdp.clock:  # Its successors are in the same batch.
                values = np.where(self.trial.ends, values, np.nan)
                values[places] = got
                values = step(values)
                done = int(batch.answers.horizon)
            while done < batch.answers.horizon < math.inf:
                values = step(values)
                done += 1
            parts.append(got - values[places])
        errors = np.concatenate(parts)
        errors = errors[np.isfinite(errors)]
        # Relative values are defined only up to a constant.
        is_relative = any(
            each.relative is not None and each.relative.any() for each in self._batches
        )
        return errors - errors.mean() if is_relative and len(errors) else errors

    def _known(self, batch: Judged) -> tuple[Array, Array]:
        places = self._places[batch.answers.state]
        return places[places >= 0], self._mdp.sign * batch.got[places >= 0]


def _left_by(direction: Array, errors: Array) -> float:
    """The share of the errors that the best multiple of a `direction` leaves."""
    return _share_of(
        errors - direction * (direction @ errors) / (direction @ direction or 1), errors
    )


def _share_of(left: Array, errors: Array) -> float:
    return float(np.linalg.norm(left) / (np.linalg.norm(errors) or 1))
