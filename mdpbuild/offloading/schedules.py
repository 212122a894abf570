"""Deterministic policies as tables: how many of its most imminent tasks each state offloads."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.limits import require_memory
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Steps
from mdpbuild.mdp import MDP
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.induction import Backup, induct

ENDLESS = 2.0**80
"""A horizon that stands in for an infinite one. The early stop extrapolates to it."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """`counts[i]` holds L for each state of `mdp`, from `stages[i]` slots to go until the next.

    Only the stages at which a decision changes are listed, so the last row holds for ever.
    `threshold` is the B of a threshold policy.
    """

    mdp: MDP
    counts: tuple[Array, ...]
    stages: tuple[int, ...] = (1,)
    threshold: int | None = None

    def row(self, horizon: Horizon) -> int:
        """Which of `counts` applies with `horizon` slots to go."""
        return bisect_right(self.stages, horizon) - 1


class Recorder:
    """Collects decisions stage by stage, and keeps those that differ from the stage before."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp
        self._counts: list[Array] = []
        self._stages: list[int] = []

    def add(self, stage: int, counts: Array) -> None:
        if self._counts and np.array_equal(counts, self._counts[-1]):
            return
        self._counts.append(counts.astype(np.min_scalar_type(-len(self._mdp.actions))))
        self._stages.append(stage)
        size = len(self._counts) * self._counts[-1].nbytes
        require_memory(size, f"a policy that changes at {len(self._counts):,} stages")

    def schedule(self, horizon: Horizon) -> Schedule:
        """An infinite horizon never comes near its end, so only the last decisions apply."""
        if horizon == math.inf:
            return Schedule(self._mdp, (self._counts[-1],))
        return Schedule(self._mdp, tuple(self._counts), tuple(self._stages))


def steps_of(mdp: MDP) -> Steps:
    assert isinstance(mdp.decision, Steps)
    return mdp.decision


def optimal_schedule(mdp: MDP, horizon: Horizon, discount: float) -> Schedule:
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
                recorder.add(stage, _distance_to(stops, steps))
                stopped = stops
            values = (steps.probability * best + steps.complement * after)[steps.entry]
            backups.append(Backup(values))
        return backups

    horizons = [min(horizon, ENDLESS)]
    list(induct(advance, np.zeros(len(mdp.states)), discount, horizons, early_stop=True))
    return recorder.schedule(horizon)


def _distance_to(stops: Array, steps: Steps) -> Array:
    """How many steps each state takes to the first node that `stops`."""
    end = np.where(stops, np.arange(len(stops)), steps.parent)
    while not np.array_equal(further := end[end], end):
        end = further
    return (steps.depth - steps.depth[end])[steps.entry]
