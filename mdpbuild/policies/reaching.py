"""`--reach LABEL`: whether and when a policy comes to some states. Its actions stay as they are."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdpbuild.errors import NotConverged
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.goals import states_in_any, with_goal
from mdpbuild.mdp.graph import recurrent_states
from mdpbuild.mdp.restricting import reached_part
from mdpbuild.policies.expectation import ExpectedReturn, counting, reached_chain, totals
from mdpbuild.policies.results import Reach
from mdpbuild.policies.trial import Trial
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage
from mdpbuild.truncation.builds import Built
from mdpbuild.truncation.edge import reliance_on_edge
from mdpbuild.truncation.readings import Readings, cancelling_floor

_TARGET = "target"
_TIME = "\0time"  # No count of the user's can have this name.


class Reaching:
    """One policy's way to the states with a `label`, on one MDP."""

    def __init__(self, trial: Trial, label: str) -> None:
        self._trial = trial
        self._label = label
        self._instance = trial.instance
        self._is_target = states_in_any(trial.instance.mdp, [label])

    @cached_property
    def reach(self) -> Reach:
        with self._trial.working():
            if self._instance.horizon < math.inf:
                return self._before_horizon()
            return self._ever()

    def readings(self, built: Built) -> Readings:
        """They include the policy's own figure, since an optimal policy may change with the box."""
        reach = self.reach
        if not reach.probability and self._meets(built.edge):
            # Any two such boxes would agree on a probability of 0.
            raise NotConverged(
                f"policy {self._trial.policy.name}: up to {built.box} it reaches no state in "
                f"{self._label}, but it may do so further out. Give a box that holds such a state "
                "with --within. For the truncated model itself, add --as-cut."
            )
        values = np.array([reach.probability, reach.time, self._trial.expected.figure], float)
        floors = np.array([0, 0, cancelling_floor(built.mdp)])
        is_given = not self._trial.policy.is_optimal
        # A run that comes to the edge first may find such a state beyond it, in no box so far.
        undecided = self._at_edge_first(built) if reach.probability else 0
        unseen = undecided and min(undecided / reach.probability, 1)
        return Readings(values, floors, self._followed, is_of_given_policy=is_given, unseen=unseen)

    def _at_edge_first(self, built: Built) -> float:
        """The probability of coming to the edge of the box before a state with the label."""
        if self._instance.horizon < math.inf:
            is_lost = built.edge & ~self._is_target
            return self._stopped_total(self._is_target | is_lost, prize=is_lost)
        if self._is_certain:  # The edge then counts as it does for any total.
            return 0
        return reliance_on_edge(self._probabilities, built).presence

    def _meets(self, states: Array) -> bool:
        if self._instance.horizon < math.inf:
            return self._stopped_total(states, prize=1) > 0
        return bool(states[self._instance.mdp.states.locate(self._chain.states)].any())

    def _before_horizon(self) -> Reach:
        if self._stopped_total(self._is_target, otherwise=1):  # It may miss.
            return Reach(self._label, self._stopped_total(self._is_target, prize=1), None)
        return Reach(self._label, 1.0, self._stopped_total(self._is_target, each_step=1))

    def _stopped_total(
        self, stops: Array, prize: Array | float = 0, otherwise: float = 0, each_step: float = 0
    ) -> float:
        """A run gets `each_step` until it `stops`, and then the `prize`, or else `otherwise`."""
        plan = self._trial.plan
        terminal = np.where(stops, prize, otherwise).astype(float)
        free = replace(counting(plan.mdp, {}), discount=1, terminal_values=terminal)
        horizon = int(free.clock.stages_left.max()) if free.clock else self._instance.horizon
        (total,) = totals(
            replace(plan, mdp=free),
            self._instance.state,
            [horizon],
            amend=lambda values: np.where(stops, prize, values + each_step),
        )
        return total

    def _ever(self) -> Reach:
        if not len(self._chain.marks[_TARGET]):
            return Reach(self._label, 0.0, None)
        if self._is_certain:
            return Reach(self._label, 1.0, ExpectedReturn.of(self._times, None).total)
        return Reach(self._label, ExpectedReturn.of(self._probabilities, None).figure, None)

    def _followed(self) -> list[Stage]:
        if self._instance.horizon < math.inf or not self.reach.probability:
            return []
        return [self._probabilities, self._times] if self._is_certain else [self._probabilities]

    @cached_property
    def _chain(self) -> MDP:
        """The policy's chain, in which each time step costs its length and nothing else counts."""
        plan = self._trial.plan
        marked = replace(plan.mdp, marks={_TARGET: np.flatnonzero(self._is_target)})
        chain = reached_chain(replace(plan, mdp=marked), self._instance.state)
        pairs = chain.decision.pairs()
        timed = replace(pairs.factor, counters={_TIME: np.ones(len(chain.states))}, cancelled={})
        return replace(
            counting(chain, {_TIME: 1 / float(chain.stage_rate or 1)}),
            decision=replace(pairs, factor=timed),
            discount=1,
            rational=None,
        )

    @cached_property
    def _until_target(self) -> MDP:
        return reached_part(with_goal(self._chain, _TARGET))

    @cached_property
    def _is_certain(self) -> bool:
        """The graph decides, since rounding cannot tell a probability of 1 from one just below."""
        is_elsewhere = recurrent_states(self._until_target)
        is_elsewhere[self._until_target.marks[_TARGET]] = False
        return not is_elsewhere.any()

    @cached_property
    def _times(self) -> Stage:
        return last_stage(self._until_target)

    @cached_property
    def _probabilities(self) -> Stage:
        return last_stage(reached_part(with_goal(self._chain, _TARGET, probability=True)))
