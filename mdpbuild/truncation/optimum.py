"""From a problem to its optimal values and actions, for the model as it was written."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import unwarned
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.starts import initial_of
from mdpbuild.problems.memory import remembered, remembering
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.choices import Choices
from mdpbuild.solvers.long_run.optimum import from_earlier_policies
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import rough_stage, stages
from mdpbuild.truncation.builds import Builds, Built
from mdpbuild.truncation.converging import AIM, CONVERGED, Convergence, converge
from mdpbuild.truncation.readings import Readings, cancelling_floor

_HOPELESS = 0.01
"""No caller uses an answer that still changes by more."""
_FEW_STATES = 500
"""Up to here a certificate costs little, so a box gets one at once in case it is to answer."""
_CONTENDING = 1e-3
"""An action within this share of the best could be made the best by a wider box."""


@dataclass(frozen=True)
class Optimum:
    """The MDP whose solution answers a problem, and how that was found to have converged."""

    built: Built
    convergence: Convergence
    solver: str
    infinite_stage: Stage | None = None
    """The solution at an infinite horizon, if it had to be found already."""
    figures: "OptimalFigures | None" = None

    @cached_property
    def has_action_values(self) -> bool:
        """Whether the values of the actions that are far from optimal have converged too."""
        if self.figures is None or self.convergence.is_exact:
            return True
        return self.figures.with_action_values or self.figures.has_action_values(self.convergence)

    def stages(self, horizons: Sequence[Horizon], **options: Any) -> Iterator[Stage]:
        """The solution at each of the ascending `horizons`."""
        if self.infinite_stage and [*horizons] == [math.inf]:
            return iter([self.infinite_stage])
        return stages(self.built.mdp, horizons, self.solver, **options)


def optimum_of(
    builds: Builds,
    horizons: Sequence[Horizon],
    solver: str,
    aim: float = AIM,
    enough: float = CONVERGED,
    prefers_narrow: bool = False,
    with_action_values: bool = False,
) -> Optimum:
    """Widen the box until the answers for the asked states converge at each of the `horizons`.

    The wider of the last two boxes answers, since it is the more accurate. A caller whose work
    grows with the states `prefers_narrow`, and gets the smallest box that is well within the aim.
    The caller judges `convergence.change`.
    """
    if builds.whole:
        return Optimum(builds.whole, Convergence.exact(builds.whole), solver)
    with remembering():
        # Boxes are compared without error bounds at first, which is far quicker.
        for is_rough in (True, False):
            # Fractions are too slow for boxes that are only compared.
            certifier = "native" if solver == "exact" else solver
            measure = OptimalFigures(horizons, is_rough, with_action_values, certifier)
            found = converge(builds, measure, ("optimum", *horizons[-1:], aim), aim, enough)
            built = _narrowest(builds, found, aim) if prefers_narrow else found.wide
            optimum = Optimum(built, found, solver, figures=measure)
            if found.is_exact or horizons[-1] < math.inf or found.change > _HOPELESS:
                return optimum
            if solver == certifier and (infinite_stage := measure.certified(built)):
                break
            with from_earlier_policies(remembered().policies):
                (infinite_stage,) = optimum.stages([math.inf])
            # This box was compared without a certificate. The certified solution must confirm
            # that, and otherwise all are compared again with certificates.
            if solver == "exact" or measure.confirms(infinite_stage, built, found):
                break
    return replace(optimum, infinite_stage=infinite_stage)


def _narrowest(builds: Builds, found: Convergence, aim: float) -> Built:
    """The narrow box if it is well within the aim, and else one that is a step wider."""
    if found.change <= aim / 100:
        return found.narrow
    is_far_wider = found.wide.size > 8 * found.narrow.size and len(found.wide.open_ends) <= 2
    return builds.wider(found.narrow) if is_far_wider else found.wide


def grown(problem: Problem, states: Iterable[object] = ()) -> Problem:
    """Under `grow`, the problem in a box on which the answers for the start and `states` converge.

    That is for a caller who needs one finite MDP. Any other problem is left as it is.
    """
    if not problem.grow:
        return problem
    measure = OptimalFigures([problem.require_horizon()], is_rough=False)
    found = converge(Builds(problem, states), measure, "box", aim=CONVERGED)
    if not found.narrow.problem.within:  # The model is finite.
        return found.narrow.problem
    return problem.in_box(found.require(f"{problem.family.name}: the answer").narrow.box)


@dataclass
class OptimalFigures:
    """Reads the optimal figures of the asked states off a truncation.

    They are each state's total or average, its relative value, and how far its actions are from
    the best. With `is_rough`, an infinite horizon on a large box is solved without a certificate.
    Otherwise the `solver` confirms it.
    """

    horizons: Sequence[Horizon]
    is_rough: bool
    with_action_values: bool = False
    solver: str = "native"
    _first_rate: float | None = None
    _last_stages: dict[Built, Stage] = field(default_factory=dict)

    def __call__(self, built: Built) -> Readings:
        is_infinite = self.horizons[-1] == math.inf
        parts: list[Readings] = []
        for stage in self._stages(built):
            # The longest horizon goes first, since a refusal quotes the first reading.
            parts.insert(0, self._of(stage, built, self.with_action_values))
        # Only the widest few boxes can be the final pair.
        by_size = sorted(self._last_stages.items(), key=lambda item: item[0].size)
        self._last_stages = dict(by_size[-3:])
        self._last_stages[built] = stage
        return Readings(
            np.concatenate([each.values for each in parts]),
            np.concatenate([np.asarray(each.floors) for each in parts]),
            lambda: [stage] if is_infinite else [],
        )

    def _stages(self, built: Built) -> Iterator[Stage]:
        finite = [each for each in self.horizons if each < math.inf]
        if finite:
            yield from stages(built.mdp, finite, "native", early_stop=True)
        if self.horizons[-1] == math.inf:
            if self._is_certified(built):
                yield from stages(built.mdp, [math.inf], self.solver)
            else:
                yield rough_stage(built.mdp)

    def _is_certified(self, built: Built) -> bool:
        return not self.is_rough or built.size <= _FEW_STATES

    def certified(self, built: Built) -> Stage | None:
        """The stage that was measured on a truncation, if it has a certificate."""
        return self._last_stages.get(built) if self._is_certified(built) else None

    def has_action_values(self, found: Convergence) -> bool:
        """Whether the last two boxes agree on every action, and not only on those near the best."""
        pair = (found.narrow, found.wide)
        if not all(each in self._last_stages for each in pair):
            return False
        before, after = (self._of(self._last_stages[each], each, True) for each in pair)
        return after.change_from(before) <= max(100 * found.change, AIM)

    def confirms(self, certified: Stage, built: Built, found: Convergence) -> bool:
        """Whether the certified stage is about as near to the other box as the rough one was."""
        compared = found.narrow if built is found.wide else found.wide
        if compared not in self._last_stages:
            return False
        with unwarned():
            own = self._of(certified, built, False)
        change = own.change_from(self._of(self._last_stages[compared], compared, False))
        return change <= max(2 * found.change, AIM)

    def _of(self, stage: Stage, built: Built, with_action_values: bool) -> Readings:
        asked = built.asked
        start = stage.mdp.starts[0]
        answers = stage.answers[asked]
        averages = _averages(stage)[asked]
        figures = np.where(stage.has_total[asked], answers, averages)
        floors = np.full(len(asked), cancelling_floor(stage.mdp))
        choices = stage.choices(asked) if stage.horizon else None
        if choices and floors.any():
            floors += np.where(stage.has_total[asked], 1e-3 * choices.scale, 0)

        # A cost that all states share must not hide that their differences still move. Those are
        # known no better than to the last digits of what they are differences of.
        with np.errstate(invalid="ignore"):
            relative = answers - stage.answers[start]
        typical = np.median(_finite(np.abs(relative)))
        relative_floors = floors + 1e-3 * typical + 1e-4 * _finite(np.abs(figures))

        from_start = initial_of(stage.mdp).mean(stage.total_or_average)
        values: list[Any] = [[from_start], figures, relative]
        all_floors: list[Any] = [[floors.max()], floors, relative_floors]
        if choices:
            sizes = _finite(np.abs(answers)) + np.abs(averages) + floors
            gaps, gap_floors = self._gaps(stage, choices, sizes, with_action_values)
            values.append(gaps)
            all_floors.append(gap_floors)
        return Readings(np.concatenate(values), np.concatenate(all_floors))

    def _gaps(
        self, stage: Stage, choices: Choices, sizes: Array, is_all: bool
    ) -> tuple[Array, Array]:
        """How far each action is behind the best, and the size of its state's value."""
        sizes = np.repeat(sizes, choices.table.counts)
        # In continuous time a gap is for one uniformised step, whose length may vary by box.
        rate = float(stage.mdp.stage_rate or 1)
        self._first_rate = self._first_rate or rate
        gaps = choices.gaps * (rate / self._first_rate)
        return gaps if is_all else np.minimum(gaps, _CONTENDING * sizes), sizes


def _averages(stage: Stage) -> Array:
    if isinstance(stage, LongRun) and stage.averages is not None:
        return stage.averages
    return np.zeros(len(stage.mdp.states))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
