"""One solve of a problem: the MDP that answers it, and the stages that were kept."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import InputError, NotConverged
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.mdp.starts import initial_of
from mdpbuild.problems.memory import remembered, remembering
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.terminal import listed
from mdpbuild.truncation.builds import Builds, Built
from mdpbuild.truncation.converging import Convergence
from mdpbuild.truncation.optimum import Optimum, grown, optimum_of

_AIM = 1e-12
"""Actions tie within this share, so a single solve seeks it."""
_MOST_RECENT_VALUES = 2_000_000


@dataclass(frozen=True)
class Request:
    """The arguments of `solve`.

    `shown` are the horizons at which the answers for `states` are listed. With `reports_box`,
    answers are wanted for every state in the problem's box, or in a default one.
    """

    problem: Problem
    states: tuple[object, ...]
    solver: str
    early_stop: bool
    shown: Sequence[Horizon]
    terminal_values: Any = None
    cap: int | None = None
    reports_box: bool = False


class Solved:
    """The optimum of a request. Stages are solved when they are asked for."""

    def __init__(self, request: Request) -> None:
        problem = (
            grown(request.problem, request.states) if request.problem.as_cut else request.problem
        )
        self.request = request
        self._memory = remembered()
        self.horizon = problem.require_horizon()
        self.builds = Builds(problem, request.states, request.solver, request.reports_box)
        self.lower: MDP | None = None
        """Under a cap, the MDP whose values are lower bounds."""
        if request.cap is None:
            with remembering(self._memory):
                self.optimum = self._converged()
        else:
            self.lower, upper = problem.family.capped(
                problem, request.states, request.cap, request.solver
            )
            self.builds.whole = built = Built(problem, upper)
            self.optimum = Optimum(built, Convergence.exact(built), request.solver)
        self.mdp = self.optimum.built.mdp
        given = request.terminal_values
        self._terminal_values = None if given is None else listed(self.mdp, given)
        self.kept: dict[Horizon, Stage] = {}
        self._recent: dict[Horizon, Stage] = {}
        self._limits = asdict(current_limits())

    def _converged(self) -> Optimum:
        request = self.request
        if self.builds.whole:
            return optimum_of(self.builds, [self.horizon], request.solver)
        if request.terminal_values is not None:
            raise InputError(
                "terminal_values are for a finite set of states. For a model that is truncated, "
                "give the model itself a terminal function."
            )
        horizons = sorted({*request.shown, self.horizon})
        # Fractions would be exact only for the truncation, so it is solved in floats.
        solver = "native" if request.solver == "exact" else request.solver
        found = optimum_of(self.builds, horizons, solver, _AIM)
        found.convergence.require(f"{request.problem.family.name}: the answer")
        if found.convergence.is_exact:
            return replace(found, solver=request.solver)
        if not found.has_action_values:
            # A poor action may lead much further out than the optimal ones do.
            try:
                wider = optimum_of(self.builds, horizons, solver, _AIM, with_action_values=True)
                wider.convergence.require("the value of an action")
            except NotConverged:
                return found
            return wider
        return found

    @property
    def is_widened(self) -> bool:
        """Whether the MDP holds states near an edge, whose answers are not the model's."""
        return not self.builds.whole

    @property
    def digits(self) -> int | None:
        return self.optimum.convergence.digits

    @cached_property
    def reported(self) -> Array:
        """A mask of the states whose answers may be shown."""
        if not self.is_widened:
            return np.ones(len(self.mdp.states), bool)
        return np.isin(np.arange(len(self.mdp.states)), self.optimum.built.asked)

    @cached_property
    def named(self) -> list[int | None]:
        """The positions of the states that the request names, or else of the start states.

        None stands for a start distribution as a whole, and comes before its states.
        """
        problem = self.request.problem
        mdp = self.mdp
        if self.request.states:
            return [problem.position(mdp, state) for state in self.request.states]
        if mdp.start_probabilities:
            return [None, *initial_of(mdp).positions]
        return list(mdp.starts if problem.family.is_file else mdp.starts[:1])

    def answers_for(self, state: Label) -> bool:
        return state in self.mdp.states and bool(self.reported[self.mdp.index(state)])

    def answers_at(self, horizon: Horizon) -> bool:
        """Whether convergence was tested at that horizon, if it had to be."""
        return not self.is_widened or horizon in (self.horizon, *self.request.shown)

    def stream(self, horizons: Iterable[Horizon]) -> Iterator[Stage]:
        """Solve, and yield the stage at each of some horizons. None of them is kept."""
        horizons = sorted(horizons)
        if all(each in self.kept for each in horizons):
            yield from (self.kept[each] for each in horizons)
            return
        stages = self.optimum.stages(
            horizons,
            early_stop=self.request.early_stop,
            terminal_values=self._terminal_values,
        )
        for _ in horizons:
            with use_limits(**self._limits):  # Those of the call of `solve` still hold.
                stage = next(stages)
            yield stage

    def stage(self, horizon: Horizon | None = None) -> Stage:
        horizon = self.horizon if horizon is None else horizon
        if horizon in self.kept:
            return self.kept[horizon]
        if horizon not in self._recent:
            if len(self._recent) * len(self.mdp.states) > _MOST_RECENT_VALUES:
                self._recent.clear()
            (self._recent[horizon],) = self.stream([horizon])
        return self._recent[horizon]

    def another(self, **changes: Any) -> "Solved":
        """The same request with some `changes`, under the same limits."""
        with use_limits(**self._limits), remembering(self._memory):
            return Solved(replace(self.request, **changes))
