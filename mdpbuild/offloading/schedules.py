"""The optimal number of tasks to offload at each stage, found without listing any pairs."""

from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Steps
from mdpbuild.mdp import MDP
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.induction import Backup, induct

ENDLESS = 2.0**80
"""A horizon that stands in for an infinite one. The early stop extrapolates to it."""


def steps_of(mdp: MDP) -> Steps:
    assert isinstance(mdp.decision, Steps)
    return mdp.decision


def optimal_schedule(mdp: MDP, horizon: Horizon, discount: float) -> Plan:
    """The smallest optimal L of every state and stage, up to the early stop."""
    steps, recorder = steps_of(mdp), Recorder(mdp)
    nodes = np.arange(len(steps.parent))
    certain = replace(steps, entry=nodes, probability=1.0, complement=0.0)
    minimise, stopped = certain.minimiser(mdp.cost_weights), np.zeros(0, bool)

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        nonlocal stopped
        backups = []
        for stage in range(done + 1, done + stages + 1):
            after = mdp.after_decision(values, discount)
            best = minimise(after)
            stops = after - best <= TIGHT * np.abs(best)
            if not np.array_equal(stops, stopped):
                recorder.add(stage, Rule(_distance_to(stops, steps)))
                stopped = stops
            values = (steps.probability * best + steps.complement * after)[steps.entry]
            backups.append(Backup(values))
        return backups

    horizons = [min(horizon, ENDLESS)]
    list(induct(advance, np.zeros(len(mdp.states)), discount, horizons, early_stop=True))
    return recorder.plan(horizon)


def _distance_to(stops: Array, steps: Steps) -> Array:
    """How many steps each state takes to the first node that `stops`."""
    end = np.where(stops, np.arange(len(stops)), steps.parent)
    while not np.array_equal(further := end[end], end):
        end = further
    return (steps.depth - steps.depth[end])[steps.entry]
