"""`stopped before convergence`, shown by a value iteration that passes through the same values."""

import math
from collections.abc import Iterator
from itertools import chain, islice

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
"""A sweep matches if it is this near the candidate's values, relative to the candidate's error."""
_LOOSE_MATCH = 0.02
"""The same, for a sweep that also agrees with them within the tolerance."""
_MOST_POLICIES = 300
"""The policy converges long before the values do."""
_MOST_STEPS = 20_000
_MOST_WORK = 2e8  # Transitions times sweeps.
_MOST_IN_PLACE = 30_000  # States times sweeps, which run in a Python loop.


def sweeps_that_give(trial: MistakenModel) -> int | None:
    """After how many sweeps value iteration from zero has the candidate's errors, if ever."""
    batches = [each for each in trial.evidence.values if not each.is_average]
    if not batches:
        return None
    batch = batches[0]
    if batch.answers.horizon < math.inf or len(batch.got) < 3:
        return None
    mdp = trial.mdp
    errors = batch.aligned(batch.expected) - batch.expected
    error = np.linalg.norm(errors)
    spread = np.ptp(errors)
    places = positions_in(mdp.states, trial.states)[batch.answers.state]
    for sweeps in _value_iterations(mdp, _zero_start(trial)):
        for count, costs in enumerate(sweeps, 1):
            values = mdp.sign * costs[places]
            apart = batch.aligned(values) - values
            distance = np.linalg.norm(apart)
            # An error that all states share dominates the norm, so the spread must match too.
            is_same = distance < _MATCH * error and np.ptp(apart) < _MATCH * spread
            is_near = distance < _LOOSE_MATCH * error
            # After one or two sweeps the values are little more than the costs of a step, which
            # is no sign that the candidate iterates.
            if count > 2 and (is_same or (is_near and trial.evidence.agrees(batch, values).all())):
                return count
            # Once the sweeps are twice as accurate as the candidate, they have passed it by.
            own_errors = batch._replace(got=values).aligned(batch.expected) - batch.expected
            if not np.linalg.norm(own_errors) > error / 2:
                break
    return None


def sweeps_that_choose(trial: MistakenModel) -> int | None:
    """After how many sweeps value iteration from zero has the candidate's policy, if ever."""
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

    start = _zero_start(trial)
    pairs = DecisionCheck(reference).pairs(greedy(start), answers, places)
    if (pairs < 0).any():
        return None
    for sweeps in _value_iterations(mdp, start):
        # The policy of a sweep is greedy for the values of the sweep before it.
        did_fit = False
        earlier = chain([start], islice(sweeps, _MOST_POLICIES))
        for count, costs in enumerate(earlier, 1):
            choices = greedy(costs).choices()
            fits = bool(choices.optimal[pairs].all())
            # On their way the sweeps pass through many policies, such as every threshold. Only one
            # that they keep for a sweep would make a solver stop.
            if fits and did_fit:
                ties = np.add.reduceat(choices.optimal.astype(int), choices.table.first)[places] > 1
                if 2 * ties.sum() <= len(places):  # Where most actions tie, any policy would fit.
                    return count
            did_fit = fits
    return None


def _zero_start(trial: MistakenModel) -> Array:
    """Zero in every state but the end states, which have their terminal values."""
    return terminal_costs(trial.mdp, None, exact=False) * trial.ends


def _value_iterations(mdp: MDP, start: Array) -> list[Iterator[Array]]:
    """The usual forms of value iteration: all states at once, or in place in either direction."""
    return [
        _jacobi_sweeps(mdp, start),
        _gauss_seidel_sweeps(mdp, start, 1),
        _gauss_seidel_sweeps(mdp, start, -1),
    ]


def _jacobi_sweeps(mdp: MDP, costs: Array) -> Iterator[Array]:
    advance = bellman_steps(mdp, float(mdp.discount))
    for _ in range(int(min(_MOST_STEPS, _MOST_WORK / mdp.size.transitions))):
        costs = advance(costs, 0, 1)[0].values
        yield costs


def _gauss_seidel_sweeps(mdp: MDP, costs: Array, direction: int) -> Iterator[Array]:
    """Sweeps in which each new value is used at once. A large model gets none."""
    sweeps = _MOST_IN_PLACE // len(costs)
    if sweeps < 3 or mdp.size.pairs * len(costs) > 5e6:  # The matrix is made dense below.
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
