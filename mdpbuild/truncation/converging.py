"""The one loop that widens a box until the answers converge. Every command's figures pass here.

A narrow box is compared with a wider one. If they agree, that is evidence and no bound, so three
precautions follow:

1. The wider box must have over 2,000 states, since a small one may miss what matters altogether.
2. The part of an undiscounted total that is collected after meeting the edge counts as a change.
3. While the process spends time near the edge, the box is widened as far as is affordable, and its
   average must be that of the way there too.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError, NotConverged, unwarned
from mdpbuild.limits import current_limits
from mdpbuild.model import Box
from mdpbuild.problems.memory import remembered
from mdpbuild.solvers.long_run.optimum import from_earlier_policies
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.builds import Builds, Built, NoRoom
from mdpbuild.truncation.edge import Reliance, chain_to_edge, drift_of_average, reliance_on_edge
from mdpbuild.truncation.readings import Readings, digits_of

CONVERGED = 1e-6
"""The largest relative change with which a figure is given."""
AIM = 1e-10
"""The relative change that is sought while boxes are affordable."""

ENOUGH_STATES = 2000
_ENOUGH_TRANSITIONS = 500_000
"""A model with hundreds of transitions in each state would take minutes to get enough states."""
_MOST_BOXES = 25
"""A model that jumps far may gain few states from each widening."""
_ROUNDING = 1e-7
"""A change under this that no longer shrinks is the solver's rounding, and not the boundary's."""
_RARELY = 1e-6
"""A presence on the edge that is too small to hide anything."""

Measure = Callable[[Built], Readings]


@dataclass(frozen=True)
class Convergence:
    """The last two truncations that were compared, and the relative `change` between them.

    If an MDP gives the model's own answers, it is both of them. `figures` has the first reading
    of each box so far, and `obstacle` says why no wider one was solved.
    """

    narrow: Built
    wide: Built
    change: float = 0
    figures: tuple[float, ...] = ()
    obstacle: InputError | None = None
    rests_on_edge: bool = False
    is_exact: bool = False

    @staticmethod
    def exact(built: Built) -> "Convergence":
        return Convergence(built, built, is_exact=True)

    @property
    def digits(self) -> int | None:
        """The significant digits of the wide box's figures that have converged, or None for all."""
        return None if self.is_exact else digits_of(self.change)

    @property
    def doubt(self) -> float:
        """The share of its size by which a figure may be off, once it is rounded to `digits`."""
        return 0 if self.digits is None else 10.0 ** (1 - self.digits)

    def require(self, subject: str, change: float = CONVERGED) -> "Convergence":
        """Refuse if the figures moved by more than `change`. The `subject` says which they are."""
        if self.change <= change:
            return self
        figures = ", ".join(number(each, 7) for each in self.figures[-4:])
        course = f"On boxes up to {self.wide.box} it was {figures}"
        if self.rests_on_edge:
            course += ", but it still depends on what happens at the boundary"
        elif self.change < 1:
            course += f", and the last relative change was {self.change:.0e}"
        cause = "The process may be unstable, or else need a higher --max-states"
        if self.obstacle and not isinstance(self.obstacle, NoRoom):
            cause = f"The next box failed: {str(self.obstacle).rstrip('.')}"
        raise NotConverged(
            f"{subject} does not converge as the box grows. {course}. {cause}. "
            "For the answers of the truncated model itself, use --within with --as-cut."
        ) from self.obstacle


def is_limit(error: InputError) -> bool:
    return isinstance(error, LimitError)


def converge(
    builds: Builds,
    measure: Measure,
    question: Hashable,
    aim: float = AIM,
    enough: float = CONVERGED,
    may_pass: Callable[[InputError], bool] = is_limit,
    enough_states: int = ENOUGH_STATES,
) -> Convergence:
    """Build the problem, and widen its box until what `measure` reads has converged.

    Parameters
    ----------
    builds
        The problem's MDPs. If one of them is the whole model, nothing is measured.
    measure
        Gives the figures that must converge, on one truncation.
    question
        Names those figures. A grid's next setting begins with the boxes on which they converged.
    aim, enough
        The relative change that is sought, and the one that will do once boxes are expensive.
    may_pass
        Whether an error of `measure` may be the fault of a box that is too narrow.
    enough_states
        The size of the first precaution.

    Returns
    -------
    Convergence
        The caller judges its `change`, as a rule by `require`.
    """
    if builds.whole:
        return Convergence.exact(builds.whole)
    memory = remembered()
    key = (question, builds.named, builds.problem.within, builds.reports_box)
    options = (builds, measure, aim, max(aim, enough), may_pass, enough_states)
    with from_earlier_policies(memory.policies):
        found = None
        if key in memory.boxes:
            found = _Widening(*options).resumed(*memory.boxes[key])
        if found is None:
            found = _Widening(*options).run(builds.first(), None)
    if found.change <= CONVERGED and not found.obstacle:
        memory.boxes[key] = (builds.box, found.narrow.problem.within, found.wide.problem.within)
    return found


@dataclass
class _Widening:
    """One run of the loop. Each truncation is measured once."""

    builds: Builds
    measure: Measure
    aim: float
    enough: float
    may_pass: Callable[[InputError], bool]
    enough_states: int

    def __post_init__(self) -> None:
        self._readings: dict[Built, Readings | InputError] = {}
        self._figures: list[tuple[int, float]] = []
        self._changes: list[float] = []
        """The change at each box that proved too narrow, from the first on."""
        self._plain_changes: dict[int, float] = {}
        """By the size of a narrow box: how far its figures moved, whatever the edge adds."""
        self._reliances: dict[Built, Reliance] = {}

    def resumed(self, reported: Box, narrow: Box, wide: Box) -> Convergence | None:
        """Begin with the boxes of an earlier setting. If they fail here, smaller ones may not."""
        self.builds.box = reported
        try:
            first = self.builds.within(narrow)
            found = self.run(first, None if wide == narrow else self.builds.within(wide))
        except InputError:
            return None
        has_failed = found.obstacle and not isinstance(found.obstacle, NoRoom)
        return None if has_failed else found

    def run(self, narrow: Built, wide: Built | None) -> Convergence:
        found = Convergence(narrow, narrow, change=1)
        try:
            for _ in range(_MOST_BOXES):
                if narrow.is_exact or self._stays_inside(narrow):
                    return Convergence.exact(narrow)
                wide = wide or self.builds.wider(narrow)
                if wide.is_exact:
                    return Convergence.exact(wide)
                found = self._compared(narrow, wide)
                if self._agrees(found):
                    if self._is_wide_enough(wide):
                        break
                    wide = self._wide_enough(wide)  # The same narrow box must agree with it too.
                    continue
                self._changes.append(found.change)
                if self._is_hopeless(wide):
                    break
                narrow, wide = self._after(narrow, wide)
        except InputError as error:
            if not self._figures and not isinstance(error, NoRoom):
                raise  # No box gave a figure, so this is no matter of convergence.
            if isinstance(error, NoRoom):
                found = self._with_a_box_between(found)
            found = replace(found, obstacle=error)
        if isinstance(failure := self._readings.get(found.wide), InputError):
            raise failure
        return replace(found, figures=tuple(figure for _, figure in sorted(self._figures)))

    def _with_a_box_between(self, found: Convergence) -> Convergence:
        """At the limits, the widest box may be right although the one before it is far off."""
        if found.change <= self.aim or found.wide.size < 2.5 * found.narrow.size:
            return found
        try:
            between = self.builds.wider(found.narrow, found.wide.size / found.narrow.size / 1.5)
            if 1.4 * between.size > found.wide.size:  # Margins are rounded up.
                return found
            closer = self._compared(between, found.wide)
        except InputError:
            return found
        # Boxes that are closer differ less anyway, so only a far smaller change counts.
        return closer if closer.change < found.change / 100 else found

    def _read(self, built: Built) -> Readings | None:
        """The readings of a truncation, or None if it has none for a reason that may pass."""
        if built.lacks_goal:  # Any two such boxes would agree that it is never reached.
            self._readings[built] = NotConverged(
                f"no state up to {built.box} is in the goal. If it lies further out, give a box "
                "that holds it with --within. For the truncated model itself, add --as-cut."
            )
        if built not in self._readings:
            try:
                with unwarned():
                    readings = self._readings[built] = self.measure(built)
            except InputError as error:
                if not self.may_pass(error) or self._is_wide_enough(built):
                    raise
                self._readings[built] = error
            else:
                self._figures.append((built.size, readings.values[0]))
        found = self._readings[built]
        return found if isinstance(found, Readings) else None

    def _stays_inside(self, built: Built) -> bool:
        """Whether a given policy never meets the edge, so that its figures are exact."""
        readings = self._read(built)
        if not (readings and readings.is_of_given_policy and (stages := readings.followed())):
            return False
        part = built.part(stages[0].mdp)
        return chain_to_edge(stages[0], part.edge, part.asked) is None

    def _compared(self, narrow: Built, wide: Built) -> Convergence:
        before = self._read(narrow)
        after = self._read(wide)
        if before is None or after is None:
            return Convergence(narrow, wide, change=1)  # A change of 1 means no digit agrees.
        change = after.change_from(before)
        self._plain_changes[narrow.size] = change
        if change > max(self.enough, _ROUNDING):  # The edge is not worth a solve of its own yet.
            return Convergence(narrow, wide, change)
        reliance = self._reliance(narrow)
        if reliance.presence > _RARELY and change > AIM and not self._is_shrinking(narrow):
            # A figure that grows without bound may do so slowly beside a large constant.
            return Convergence(narrow, wide, change=1, rests_on_edge=True)
        by_edge = max(reliance.share_after, after.unseen)
        if reliance.presence > _RARELY:
            with unwarned():
                pairs = zip(_chains(before), _chains(after), strict=True)
                drift = max(drift_of_average(*stages, narrow, wide) for stages in pairs)
            if drift > CONVERGED:  # Less is the rounding of a sum over a very long time.
                by_edge = max(by_edge, drift)
        return Convergence(narrow, wide, max(change, by_edge), rests_on_edge=by_edge > change)

    def _is_shrinking(self, narrow: Built) -> bool:
        """Whether the change from this box is well below that from the box before it."""
        earlier = [size for size in self._plain_changes if size < narrow.size]
        changes = self._plain_changes
        return not earlier or changes[narrow.size] < changes[max(earlier)] / 2

    def _reliance(self, built: Built) -> Reliance:
        """The most that any of a truncation's figures rests on its edge."""
        if built not in self._reliances:
            readings = self._read(built)
            assert readings
            with unwarned():
                found = [reliance_on_edge(stage, built) for stage in readings.followed()]
                if any(each.presence > _RARELY for each in found):
                    found += [reliance_on_edge(stage, built) for stage in readings.counted()]
            self._reliances[built] = Reliance(*map(max, zip(*found, strict=True)))
        return self._reliances[built]

    def _agrees(self, found: Convergence) -> bool:
        """Whether a wider pair of boxes would do no better, or none that is worth its cost."""
        change = found.change
        if change > max(self.enough, _ROUNDING):
            return False
        is_expensive = found.wide.size > current_limits().max_states / 10
        if self._reliance(found.narrow).presence > _RARELY:  # The third precaution.
            return is_expensive and change <= self.enough
        is_stuck = not (self._is_shrinking(found.narrow) or found.rests_on_edge)
        is_rounding = change <= _ROUNDING and is_stuck
        return change <= self.aim or is_rounding or (is_expensive and change <= self.enough)

    def _is_wide_enough(self, built: Built) -> bool:
        return built.size > self.enough_states or built.mdp.size.transitions > _ENOUGH_TRANSITIONS

    def _wide_enough(self, built: Built) -> Built:
        """Go straight to the size of the first precaution."""
        by_states = 1.02 * self.enough_states / built.size
        # At worst, as in a stock model, each state gains actions as the box grows.
        by_transitions = math.sqrt(2 * _ENOUGH_TRANSITIONS / built.mdp.size.transitions)
        return self.builds.wider(built, max(min(by_states, by_transitions), 1.5))

    def _is_hopeless(self, wide: Built) -> bool:
        """Whether the changes have stopped shrinking, though the boxes are large by now."""
        recent = self._changes[-3:]
        is_large = wide.size > current_limits().max_states / 20 and len(recent) == 3
        return is_large and min(recent) > CONVERGED and recent[-1] > 0.9 * recent[0]

    def _after(self, narrow: Built, wide: Built) -> tuple[Built, Built | None]:
        """The next pair to compare. A far wider box serves again, for the next narrow one."""
        self.builds.forget(narrow)
        for built in [each for each in self._readings if each.size < narrow.size]:
            del self._readings[built]  # They hold on to their solved stages.
        if wide.size > 8 * narrow.size and len(wide.open_ends) <= 2:
            following = self.builds.wider(narrow)
            if 2 * following.size <= wide.size:
                return following, wide
        return wide, None


def _chains(readings: Readings) -> list[Stage]:
    return [*readings.followed(), *readings.counted()]
