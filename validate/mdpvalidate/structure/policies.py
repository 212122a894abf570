"""What claims about the policy share. Such a claim says that some optimal policy has a shape."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpvalidate.checks.policy import Followed
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import Claim, ClaimOutcome, Shape, Untestable, Vacuous
from mdpvalidate.structure.entries import Entry, entry_of
from mdpvalidate.structure.grid import Grid
from mdpvalidate.structure.scope import Scope, Solved
from mdpvalidate.tolerance import Tolerance


class Options:
    """Some of each state's pairs, for a policy to choose from.

    Those of state `s` are the entries `start[s]:start[s + 1]` of `pairs`, `state` and `action`.
    An `action` is a position in `labels`. With an `entry`, those are that entry's values, and one
    pair stands for all of its state's that agree in it.
    """

    def __init__(self, solved: Solved, pairs: Array, entry: Entry | None = None) -> None:
        table = solved.choices.table
        self.labels: Sequence[Any] = solved.scope.mdp.actions
        self.pairs = pairs
        self.action = table.action[pairs]
        if entry:
            self.labels = entry.labels
            codes = entry.codes[self.action]
            _, distinct = np.unique(self._keys(table.state[pairs], codes), return_index=True)
            self.pairs = pairs[distinct]
            self.action = codes[distinct]
        self.state = table.state[self.pairs]
        self.counts = np.bincount(self.state, minlength=len(table.counts))
        self.start = np.append(0, np.cumsum(self.counts))

    def _keys(self, states: Array, actions: Array) -> Array:
        return states.astype(np.int64) * len(self.labels) + actions

    def pairs_of(self, states: Array, actions: Array) -> Array:
        """The pairs of some of the options."""
        keys = self._keys(self.state, self.action)
        order = np.argsort(keys)
        return self.pairs[order[np.searchsorted(keys[order], self._keys(states, actions))]]

    def least(self, keys: Array) -> Array:
        """The least of each state's `keys`, of which there is one for each option."""
        return np.minimum.reduceat(keys, self.start[:-1])

    def greatest(self, keys: Array) -> Array:
        return np.maximum.reduceat(keys, self.start[:-1])


@dataclass(frozen=True, eq=False)
class Selection:
    """An attempt at a policy of the shape. If no case fails, `states` take `actions` in it."""

    cases: CaseResults
    states: Array
    actions: Array
    found: Shape | None = None

    @property
    def holds(self) -> bool:
        return not self.cases.failed.any()


class PolicyClaim(Claim):
    """A claim that some optimal policy has a shape."""

    has_every = True
    shows_actions = True
    entry: int | None = None
    """In `policy[K]`, the entry of the actions that the claim is about."""

    def entry_in(self, scope: Scope) -> Entry | None:
        return None if self.entry is None else entry_of(scope, self.entry, self.name)

    def is_unsure(self, solved: Solved) -> bool:
        return solved.has_unsure_actions

    def needs_unique_values(self, solved: Solved, outcome: ClaimOutcome) -> bool:
        # A policy that attains any one solution is optimal, so only a failure is in doubt.
        return any(cases.failed.any() for cases in outcome.cases)

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        """Policies of the shape among `options`. If the first has a failed case, there is none."""
        raise NotImplementedError

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        """Whether every way of choosing among `options` has the shape."""
        raise NotImplementedError

    def test(self, solved: Solved) -> ClaimOutcome:
        """Try the solver's own policy, then all tied actions, and then those that nearly tie."""
        choices = solved.choices
        table = choices.table
        among = solved.policy_grid.among
        if among.any() and (table.counts[among] == 1).all() and len(solved.scope.actions) == 1:
            raise Vacuous("the model has only one action")
        entry = self.entry_in(solved.scope)
        own = table.find(np.arange(len(among)), solved.stage.policy())
        # The solver's own action counts as optimal, even if rounding puts it just behind another.
        tight = choices.optimal.copy()
        tight[own] = True
        tied = Options(solved, np.flatnonzero(tight), entry)
        selection = next(self.selections(solved, Options(solved, own, entry)))
        if selection.holds:
            every = self.holds_for_all(solved, tied)
            # Other relative values could allow further optimal policies. And a tied policy that
            # lacks the shape may not be optimal at all, if it waits for ever.
            is_known = solved.is_unique if every else not solved.may_idle
            return ClaimOutcome([selection.cases], selection.found, every if is_known else None)

        loose = choices.within(LOOSE) | tight
        tried = own
        for mask in (tight, loose):
            pairs = np.flatnonzero(mask)
            if len(pairs) > len(tried):  # Each set holds the one before, so only a larger is new.
                selection = self._attaining(solved, Options(solved, pairs, entry))
                tried = pairs
            if selection.holds and mask is tight:
                return ClaimOutcome([selection.cases], selection.found, False)
            if selection.holds:
                doubt = (
                    f"it holds only if actions within a relative {LOOSE:g} of the best count as "
                    "tied. Use --reference exact to decide"
                )
                return ClaimOutcome([selection.cases], doubts=[doubt])
        return ClaimOutcome([selection.cases], None, False)

    def holds_with_a_choice(self, solved: Solved) -> bool:
        among = solved.policy_grid.among
        choosing = among & (solved.choices.table.counts > 1)
        if choosing.sum() == among.sum():
            return False
        others = copy(solved)
        others.policy_grid = Grid(solved.scope.coordinates, choosing)
        with suppress(Untestable):
            (cases,) = self.test(others).cases
            return len(cases.failed) > 0 and not cases.failed.any()
        return False

    def _attaining(self, solved: Solved, options: Options) -> Selection:
        """Waiting for ever may tie with going on, and yet miss the total. So it is followed."""
        for selection in self.selections(solved, options):
            if not selection.holds or not solved.may_idle or _attains(solved, options, selection):
                return selection
        raise Untestable(
            "tied actions allow a policy of this shape, but it misses the optimal total when it is "
            "followed, and no other was found"
        )


def _attains(solved: Solved, options: Options, selection: Selection) -> bool:
    """Whether the selected policy earns the optimal totals when it is followed."""
    if not isinstance(solved.stage, LongRun):  # A stack of several solutions has no dynamics.
        return False
    pairs = options.pairs_of(selection.states, selection.actions)
    followed = Followed(solved.scope.reference, solved.stage, selection.states, pairs)
    return not followed.misses(Tolerance()).any()
