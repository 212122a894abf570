"""Whittle's indices of an arm, and whether it has any."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.answers.actions import NO_ACTION, ActionIndex, Written
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.jobs.building import build_job
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.model import Box
from mdpbuild.pricing.arm import Changeover, Undefined, advice_for, changeovers
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.growing import first_box
from mdpbuild.truncation.settling import SETTLED, Readings, settle

_TARGET = 1e-10
_FEW, _WIDEST = 300, 20_000


class Witness(NamedTuple):
    """A state that turns passive and then active again, with the charges at which it changes."""

    state: Label
    charges: list[float]

    def __str__(self) -> str:
        charges = ", ".join(number(each, 8) for each in self.charges)
        return f"the best action of state {label_text(self.state)} changes at the charges {charges}"


@dataclass(frozen=True, eq=False, repr=False)
class Indices:
    """The indices of an arm, in the `states` that have a choice. `whittle_indices` makes them.

    If the arm is not `indexable`, a `witness` has a `state` and the `charges` at which that changes
    over.
    """

    states: States
    witness: Witness | None
    _figures: Array
    """A row for each state, with the fields of a `Changeover`."""
    _job: Job
    _wider: Box | None = None

    def __repr__(self) -> str:
        return f"Indices({len(self.states):,} states, indexable={self.indexable})"

    @property
    def indexable(self) -> bool:
        return self.witness is None

    def index(self, state: object = None) -> float | None:
        """The charge at which both actions tie in a state. It is None if the arm has no indices."""
        label = to_label(self._job.start) if state is None else self._job.state(state)
        if label not in self.states:
            raise InputError(
                f"state {label_text(label)} is not among the {len(self.states):,} that have a "
                "choice"
            )
        return self._figures[self.states.index(label), 0].item() if self.indexable else None


def indices_of(job: Job, active: object, states: Iterable[object] = ()) -> Indices:
    """Under a box, they are those of its states on a box so wide that they have settled."""
    if job.model.horizon is None:
        job = replace(job, horizon=math.inf)
    if job.require_horizon() < math.inf or job.goal or job.dial:
        raise InputError("an index is for an infinite horizon without a goal. Use --horizon inf.")
    if job.as_cut and job.grow:
        raise InputError("an index takes --as-cut or --grow, but not both")
    named = [to_label(job.start), *map(job.state, states)]
    job.require_cuttable()
    job = job.in_box(job.within or first_box(job, named)) if job.grow else job
    mdp = build_job(job, named[1:])
    _active_among(mdp, active)
    wanted = mdp.states.take(np.flatnonzero(mdp.decision.counts == 2))
    if not job.within or job.as_cut:
        return _on(job, mdp, active, wanted)
    found: dict[Job, Indices] = {}

    def measure(box: InBox) -> Readings:
        try:
            own = found[box.job] = _on(job, box.mdp, active, wanted)
        except (Undefined, LimitError):
            if box.job is not job:  # On the first box it may be the cut's doing.
                raise
            return Readings(np.full(len(wanted), np.nan), np.ones(len(wanted)), actions=[set()])
        charges, _, terms = own._figures.T
        return Readings(charges, np.abs(charges) + 1e-6 * terms, actions=[{own.indexable}])

    result = settle(
        InBox(job, mdp), measure, _TARGET, named[1:], most_states=_WIDEST, few_states=_FEW
    )
    if isinstance(result.obstacle, Undefined) and result.change > SETTLED:
        raise result.obstacle
    if not (result.is_settled or result.is_doubtful):
        raise LimitError(f"{job.family.name}: the first index {result.why_unsettled()}")
    if result.change > SETTLED:
        warn(f"on {result.wide}, the indices still moved by {result.change:.0e} of their size")
    indices = found[result.wide.job]
    figures = indices._figures + np.outer(result.after.sizes * result.change, [0, 1, 0])
    return replace(indices, _figures=figures, _wider=result.wide.box)


def _active_among(mdp: MDP, active: Any) -> int:
    pairs = mdp.decision.pairs()
    used = np.unique(
        pairs.action[~end_states(mdp)[pairs.state] | (pairs.counts > 1)[pairs.state]]
    ).tolist()
    names = ", ".join(label_text(mdp.actions[each]) for each in used[:8]) + ", ..." * (
        len(used) > 8
    )
    if len(used) != 2 or pairs.counts.max() != 2:
        raise InputError(
            f"an index needs a choice between two actions, and this model has {len(used)}: {names}"
        )
    place = ActionIndex(mdp.actions).find(Written(active) if isinstance(active, str) else active)
    if place == NO_ACTION or place not in used:
        raise InputError(f"the active action {active!r:.60} is not one of the model's: {names}")
    return place


def _on(job: Job, mdp: MDP, active: object, wanted: States) -> Indices:
    places = mdp.states.locate(wanted)
    is_wanted = np.isin(np.arange(len(mdp.states)), places)
    found = changeovers(mdp, _active_among(mdp, active), is_wanted)
    changes = [found.get(place, [Changeover(math.nan, 0, 0)]) for place in places.tolist()]
    witness = None
    for state, own in zip(wanted, changes, strict=True):
        if len(own) > 1:
            witness = witness or Witness(
                state, [each.charge for each in own if each.charge > -math.inf]
            )
    for state, own in zip(wanted, changes, strict=True) if witness is None else ():
        if not own or own[0].charge == -math.inf:
            raise Undefined(
                f"in state {label_text(state)} the {'passive' if own else 'active'} action is best "
                f"at every charge, so {'the average defines' if mdp.discount == 1 else 'there is'} "
                f"no index.{advice_for(mdp)}"
            )
    figures = np.array([own[0] if own else Changeover(math.inf, 0, 0) for own in changes], float)
    return Indices(wanted, witness, figures, job)
