"""Whittle's indices of the arm that a user gives, and whether it has any."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.labels import label_text, shown_json, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp.starts import NO_ONE_START
from mdpbuild.pricing.whittle import (
    StateIndices,
    Undefined,
    Witness,
    active_action,
    can_search,
    indices_in,
    states_with_choice,
)
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.table import to_columns
from mdpbuild.truncation.builds import Builds, Built
from mdpbuild.truncation.converging import ENOUGH_STATES, converge
from mdpbuild.truncation.facts import converged_facts
from mdpbuild.truncation.readings import Readings, rounded

_ENOUGH_UNDISCOUNTED = 300


@dataclass(frozen=True, eq=False, repr=False)
class Indices:
    """The Whittle indices of an arm.

    Attributes
    ----------
    states
        The states that have both actions.
    indexable
        Whether the optimal action of each state changes from active to passive just once as the
        charge rises.
    witness
        If the arm is not indexable: a `state` that shows it, and the `charges` at which its optimal
        action changes.
    """

    states: States
    _found: StateIndices
    _problem: Problem
    _named: Sequence[object] = ()
    _truncation: Mapping[str, Any] = field(default_factory=dict)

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
        if state is None and self._problem.start_distribution:
            raise InputError(NO_ONE_START)
        label = to_label(self._problem.start) if state is None else self._problem.state(state)
        if label not in self.states:
            raise InputError(
                f"state {label_text(label)} is not among the {len(self.states):,} that have a "
                "choice"
            )
        if not self.indexable:
            return None
        charge = self._found.charges[self.states.index(label)].item()
        return rounded(charge, self._truncation.get("digits"))

    def _digits(self) -> int:
        """How many significant digits of the indices are sure, up to 10."""
        charges, errors, terms, _ = self._found
        sizes = np.abs(charges) + 1e-6 * terms
        worst = np.max(errors[sizes > 0] / sizes[sizes > 0], initial=1e-10)
        return max(int(-math.log10(worst) + 1e-9), 6)

    def to_dict(self) -> dict[str, Any]:
        """What `mdpbuild index --json` prints."""
        listed = [*map(self._problem.state, self._named)] or self.states
        report = {
            "indexable": self.indexable,
            "witness": self.witness and self.witness._asdict(),
            **self._truncation,
            "results": [{"state": state, "index": self.index(state)} for state in listed],
        }
        return dict(shown_json(report))

    def table(self) -> dict[str, list[Any]]:
        """A column for each variable, and one for the index, as `pandas.DataFrame` takes them."""
        rows = ([*self.states.cells(state), self.index(state)] for state in self.states)
        return to_columns([*self.states.columns, "index"], rows)


def indices_of(problem: Problem, active: object, states: Sequence[object] = ()) -> Indices:
    """Of a model that needs a box, they are those of its states, once they have converged."""
    if problem.model.horizon is None:
        problem = problem.changed(horizon=math.inf)
    if problem.require_horizon() < math.inf or problem.goal or problem.countdown:
        raise InputError("an index is for an infinite horizon without a goal. Use --horizon inf.")
    if problem.as_cut and problem.grow:
        raise InputError("an index takes --as-cut or --grow, but not both")
    builds = Builds(problem, states, reports_box=bool(problem.within) or not states)

    @cache
    def indices(built: Built) -> Indices:
        active_action(built.mdp, active)
        wanted = states_with_choice(built.mdp)
        if not builds.whole:
            wanted = built.mdp.states.take(built.asked[built.mdp.decision.counts[built.asked] == 2])
        if not len(wanted):
            raise InputError("no state that was asked for has a choice between the two actions")
        return Indices(wanted, indices_in(built.mdp, active, wanted), problem, states)

    def measure(built: Built) -> Readings:
        found = indices(built)._found
        is_indexable = float(found.witness is None)
        return Readings(np.append(found.charges, is_indexable), np.append(1e-6 * found.terms, 0))

    enough_states, most_states = _sizes_of_boxes(builds)
    with use_limits(max_states=most_states):
        found = converge(
            builds, measure, "indices", may_pass=_may_be_the_box, enough_states=enough_states
        )
    if isinstance(found.obstacle, Undefined) and found.change == 1:
        raise found.obstacle
    result = indices(found.require(f"{problem.family.name}: the first index").wide)
    if builds.whole:
        return result
    figures = result._found
    errors = figures.errors + found.change * (np.abs(figures.charges) + 1e-6 * figures.terms)
    facts = converged_facts(builds, found)
    return replace(result, _found=figures._replace(errors=errors), _truncation=facts)


def _sizes_of_boxes(builds: Builds) -> tuple[int, float]:
    """The least states of the wider box, and the most of any.

    Without a discount the work grows with the square of the states, so boxes stay smaller.
    """
    limit = current_limits().max_states
    if builds.whole or can_search((first := builds.first()).mdp):
        return ENOUGH_STATES, limit
    return _ENOUGH_UNDISCOUNTED, min(limit, max(limit / 25, 5 * first.size, 3000))


def _may_be_the_box(error: InputError) -> bool:
    """The edge of a narrow box can make an action best at every charge."""
    return isinstance(error, Undefined | LimitError)
