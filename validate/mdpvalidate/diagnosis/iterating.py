"""`stopped before convergence`, shown by a value iteration that passes through the same values."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.induction import Iterate
from mdpbuild.solvers.native import bellman_steps
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.terminal import terminal_costs
from mdpvalidate.checks.decisions import DecisionCheck, with_actions
from mdpvalidate.diagnosis.mistakes import MistakenModel
from mdpvalidate.reference.built import Reference, positions_in

_MATCH = 1e-3
_MOST_POLICIES = 300
"""The policy settles long before the values do."""
_MOST_STEPS = 20_000
_MOST_WORK = 2e8
_MOST_IN_PLACE = 30_000


def sweeps_that_give(trial: MistakenModel) -> int | None:
    """After how many sweeps value iteration from nothing has the candidate's errors, if ever."""
    batches = [each for each in trial.evidence.values if not each.is_average]
    if not batches or batches[0].answers.horizon < math.inf or len((batch := batches[0]).got) < 3:
        return None
    mdp = trial.mdp
    errors = batch.aligned(batch.expected) - batch.expected
    error = np.linalg.norm(errors)
    spread = np.ptp(errors)
    places = positions_in(mdp.states, trial.states)[batch.answers.state]
    start = terminal_costs(mdp, None, exact=False) * trial.ends
    for sweeps in (_at_once(mdp, start), _in_place(mdp, start, 1), _in_place(mdp, start, -1)):
        for count, costs in enumerate(sweeps, 1):
            values = mdp.sign * costs[places]
            apart = batch.aligned(values) - values
            is_same = np.linalg.norm(apart) < _MATCH * error and np.ptp(apart) < _MATCH * spread
            if count > 2 and (
                is_same
                or (
                    trial.evidence.agrees(batch, values).all()
                    and np.linalg.norm(apart) < 0.02 * error
                )
            ):
                return count
            own = batch._replace(got=values).aligned(batch.expected) - batch.expected
            if not np.linalg.norm(own) > error / 2:
                break
    return None


def sweeps_that_choose(trial: MistakenModel) -> int | None:
    """After how many sweeps value iteration from nothing has the candidate's policy, if ever."""
    answers = trial.evidence.first_answers
    if answers.horizon < math.inf:
        return None
    mdp = trial.mdp
    reference = Reference(trial.problem, mdp, SOLVERS["native"])
    answers, places = with_actions(answers, reference.positions(answers.states)[answers.state])
    has_choice = (places >= 0) & (pair_table(mdp).counts[places] > 1) & ~trial.ends[places]
    answers = answers.take(has_choice)
    places = places[has_choice]
    if len(places) < 3:
        return None

    def greedy(costs: Array) -> Stage:
        return Stage(mdp, float(mdp.discount), Iterate(1, costs, costs))

    start = terminal_costs(mdp, None, exact=False) * trial.ends
    pairs = DecisionCheck(reference).pairs(greedy(start), answers, places)
    if (pairs < 0).any():
        return None
    for sweeps in (_at_once(mdp, start), _in_place(mdp, start, 1), _in_place(mdp, start, -1)):
        # The policy of a sweep is greedy for the values of the sweep before it.
        for count, costs in enumerate(islice(sweeps, _MOST_POLICIES), 2):
            choices = greedy(costs).choices()
            if choices.optimal[pairs].all():
                ties = np.add.reduceat(choices.optimal.astype(int), choices.table.first)[places] > 1
                if 2 * ties.sum() <= len(places):  # Where most actions tie, any policy would fit.
                    return count
    return None


def _at_once(mdp: MDP, costs: Array) -> Iterator[Array]:
    advance = bellman_steps(mdp, float(mdp.discount))
    for _ in range(int(min(_MOST_STEPS, _MOST_WORK / mdp.size.transitions))):
        costs = advance(costs, 0, 1)[0].values
        yield costs


def _in_place(mdp: MDP, costs: Array, direction: int) -> Iterator[Array]:
    """Gauss and Seidel's sweeps, in which each new value is used at once."""
    if (sweeps := _MOST_IN_PLACE // len(costs)) < 3 or mdp.size.pairs * len(costs) > 5e6:
        return
    flat = mdp.flatten()
    costs = costs.copy()
    rows = float(mdp.discount) * flat.matrix.toarray()
    start = mdp.decision.pairs().start
    for _ in range(sweeps):
        for state in range(len(costs))[::direction]:
            pairs = slice(start[state], start[state + 1])
            costs[state] = (flat.cost[pairs] + rows[pairs] @ costs).min()
        yield costs
