"""Whittle's indices of the arm that a user gives, and whether it has any."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mdpbuild.errors import InputError, LimitError
from mdpbuild.jobs.building import build_job
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import Label, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.model import Box
from mdpbuild.pricing.whittle import (
    StateIndices,
    Undefined,
    Witness,
    active_action,
    can_search,
    indices_in,
    states_with_choice,
)
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.growing import first_box
from mdpbuild.truncation.settling import SETTLED, Readings, settle

_TARGET = 1e-10
_FEW_STATES = 300
_MOST_STATES = 20_000
_MOST_SEARCHED_STATES = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Indices:
    """The indices of an arm, in the `states` that have a choice. `whittle_indices` makes them.

    The arm is `indexable` if each of those states changes from active to passive just once. If it
    is not, a `witness` has a `state` and the `charges` at which that changes over.
    """

    states: States
    _found: StateIndices
    _job: Job
    _wider: Box | None = None

    def __repr__(self) -> str:
        return f"Indices({len(self.states):,} states, indexable={self.indexable})"

    @property
    def witness(self) -> Witness | None:
        return self._found.witness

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
        return self._found.charges[self.states.index(label)].item() if self.indexable else None

    def _digits(self) -> int:
        """How many significant digits of the indices have converged, up to 10."""
        charges, errors, terms, _ = self._found
        sizes = np.abs(charges) + 1e-6 * terms
        worst = np.max(errors[sizes > 0] / sizes[sizes > 0], initial=1e-10)
        return max(int(-math.log10(worst) + 1e-9), 6)


def indices_of(job: Job, active: object, states: Iterable[object] = ()) -> Indices:
    """Under a box, they are those of its states on a box so wide that they have converged."""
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
    active_action(mdp, active)
    wanted = states_with_choice(mdp)
    if not job.within or job.as_cut:
        return Indices(wanted, indices_in(mdp, active, wanted), job)
    return _converged(InBox(job, mdp), active, wanted, named[1:])


def _converged(first: InBox, active: object, wanted: States, starts: list[Label]) -> Indices:
    found: dict[Job, StateIndices] = {}

    def measure(box: InBox) -> Readings:
        try:
            own = found[box.job] = indices_in(box.mdp, active, wanted)
        except (Undefined, LimitError):
            if box is not first:  # On the first box it may be the boundary's doing.
                raise
            return Readings(np.full(len(wanted), np.nan), np.ones(len(wanted)), actions=[set()])
        sizes = np.abs(own.charges) + 1e-6 * own.terms
        return Readings(own.charges, sizes, actions=[{own.witness is None}])

    most = _MOST_SEARCHED_STATES if can_search(first.mdp) else _MOST_STATES
    result = settle(first, measure, _TARGET, starts, most_states=most, few_states=_FEW_STATES)
    if result.change > SETTLED:
        if isinstance(result.obstacle, Undefined):
            raise result.obstacle
        raise LimitError(
            f"{first.job.family.name}: the first index {result.why_unsettled()} For the indices of "
            "the truncated model, use --as-cut."
        )
    own = found[result.wide.job]
    own = own._replace(errors=own.errors + result.after.sizes * result.change)
    return Indices(wanted, own, result.wide.job, result.wide.box)
