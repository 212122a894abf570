"""What `solve` returns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np

from mdpbuild._support.numerals import Horizon, Number, to_horizon
from mdpbuild.errors import InputError, LimitError, NotConverged
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, entries_of, label_text, shown_json, to_label
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.starts import NO_ONE_START, Initial, initial_of
from mdpbuild.model import Box
from mdpbuild.showing.table import StageTable, as_it_is, as_text, to_columns, write_csv
from mdpbuild.showing.truncation import evidence_text
from mdpbuild.solvers.stage import Stage, no_total
from mdpbuild.solving.report import Result, answers_of, bounds_of, error_of, report_of
from mdpbuild.solving.solved import Request, Solved
from mdpbuild.truncation.boxes import inside
from mdpbuild.truncation.facts import converged_facts

_MOST_LATER_SOLVES = 8


class Solution:
    """The optimal values and policy, as `mdpbuild.solve` returns them.

    In every method, `state` defaults to the start state. Under a start distribution, the default is
    the expectation over the start states. A file with several initial states has no default.

    `horizon` is the number of time steps that are left, and defaults to the one that was solved
    for. Any other horizon is recomputed on demand, unless `keep_horizons` named it. In a model with
    a clock, each state has only its own horizon.

    Values are costs or rewards, as in the model. They are floats, or fractions from the exact
    solver.

    If the model has infinitely many states, you may ask about any of them. The model is then solved
    again, if need be, on a box that is wide enough for that answer to converge.

    Examples
    --------
    >>> import math, mdpbuild
    >>> def outcomes(wear, action):
    ...     return [(1, 0, 5)] if action == "mend" else [(1, min(wear + 1, 9), wear)]
    >>> model = mdpbuild.Model.from_functions(0, lambda wear: ["run", "mend"], outcomes)
    >>> solution = mdpbuild.solve(mdpbuild.build(model), math.inf, "exact")
    >>> solution.average(), solution.relative_value(1), solution.optimal_actions(2)
    (Fraction(2, 1), Fraction(2, 1), ['run', 'mend'])
    >>> solution.value(horizon=4), solution.action(5, horizon=4)
    (Fraction(6, 1), 'mend')
    """

    def __init__(self, request: Request, keep: Iterable[Horizon], lists_stages: bool) -> None:
        """With `lists_stages`, the answers at the shown horizons are noted in the same pass."""
        self._solved = solved = Solved(request)
        self._later: dict[tuple[object, Horizon], Solved] = {}
        self.solver = solved.optimum.solver
        self.horizon = solved.horizon
        self._earlier: list[list[Result]] | None = None
        kept = {self.horizon, *filter(solved.answers_at, keep)}
        if lists_stages:
            self._earlier = self._earlier_answers(kept)
        else:
            solved.kept = {stage.horizon: stage for stage in solved.stream(kept)}

    def __repr__(self) -> str:
        return f"Solution({self._solved.mdp!r}, horizon={self.horizon}, solver={self.solver!r})"

    def _repr_html_(self) -> str:
        """In a notebook: the answer for the start, the policy, and a picture."""
        from mdpbuild.showing.notebook import stage_html

        solved = self._for_all(None)
        note = self._evidence(solved)
        return stage_html(solved.stage(), self.solver, solved.reported, solved.digits, note)

    @property
    def mdp(self) -> MDP:
        """The MDP that was solved. A model that had to be truncated has none."""
        if self._solved.is_widened:
            raise AttributeError(
                "this solution is that of the untruncated model, so it has no MDP. "
                "Its attribute `states` lists the states of values() and policy()."
            )
        return self._solved.mdp

    @property
    def states(self) -> States:
        """The states of `values` and `policy`. They are those in the box, or else all."""
        solved = self._for_all(None)
        if not solved.is_widened:
            return solved.mdp.states
        return solved.mdp.states.take(np.flatnonzero(solved.reported))

    @property
    def stopped_at(self) -> int | None:
        """The time step at which backward induction stopped early, or None if it did not.

        At an infinite horizon, it is the number of steps of value iteration that were taken.
        """
        return self._solved.stage().stopped_at

    @property
    def error_bound(self) -> float:
        """A bound on the error of each value, or else of the average. Infinity if there is none."""
        return error_of(self._solved, self._solved.stage())

    def value(self, state: object = None, horizon: Horizon | None = None) -> Number:
        """The optimal expected total cost or reward.

        If only an average exists, it raises an `InputError` that says why.
        """
        _, stage, initial = self._from(state, horizon)
        for position in initial.positions:
            if not stage.has_total[position]:
                raise no_total(stage, position)
        return initial.mean(stage.total)

    def values(self, horizon: Horizon | None = None) -> Array:
        """The value of each of `states`."""
        solved, stage = self._whole(horizon)
        if not stage.has_total[solved.reported].all():
            raise no_total(stage, int((solved.reported & ~stage.has_total).argmax()))
        return stage.answers[solved.reported]

    def average(self, state: object = None, horizon: Horizon | None = None) -> Number | None:
        """The optimal cost or reward per time step, or its long-run limit at an infinite horizon.

        It is None if there is a discount.
        """
        _, stage, initial = self._from(state, horizon)
        return initial.mean(stage.average)

    def relative_value(self, state: object = None, horizon: Horizon | None = None) -> Number:
        """The state's value minus that of the start, or of the first of several start states.

        At the average cost this is `h` in the optimality equation `g + h = min (c + P h)`.
        """
        _, stage, initial = self._from(state, horizon)
        return initial.mean(stage.relative_values.item)

    def relative_values(self, horizon: Horizon | None = None) -> Array:
        """The relative value of each of `states`."""
        solved, stage = self._whole(horizon)
        return stage.relative_values[solved.reported]

    def bounds(self, state: object = None, horizon: Horizon | None = None) -> tuple[Number, Number]:
        """A lower and an upper bound on the value or, if only an average exists, on that."""
        return bounds_of(*self._from(state, horizon))

    def action(self, state: object = None, horizon: Horizon | None = None) -> Label:
        """The first of `optimal_actions`. Following these actions attains the value."""
        return self.optimal_actions(state, horizon)[0]

    def optimal_actions(self, state: object = None, horizon: Horizon | None = None) -> list[Label]:
        """All optimal actions. The first is `action`, and the rest are in the MDP's order."""
        _, stage, position = self._at(state, horizon)
        return stage.optimal_actions(position)

    def q(self, state: object = None, horizon: Horizon | None = None) -> dict[Label, Number]:
        """For each action, the value of taking it now and acting optimally afterwards.

        If only an average exists, these are relative values.
        """
        solved, stage, position = self._at(state, horizon)
        _require_action_values(solved)
        return stage.q(position)

    def policy(self, horizon: Horizon | None = None) -> list[Label]:
        """The action of each of `states`."""
        solved, stage = self._whole(horizon)
        return [stage.mdp.actions[action] for action in stage.policy()[solved.reported].tolist()]

    def table(
        self, relative: bool = False, q: bool = False, horizons: Iterable[Horizon] | None = None
    ) -> dict[str, list[Any]]:
        """The columns of `--table`, as `pandas.DataFrame` takes them.

        Parameters
        ----------
        relative
            Whether the column `value` holds relative values. Otherwise an undefined total is None.
        q
            Whether to add a column with the value of each action.
        horizons
            Those to list. The default is the one solved for.
        """
        table, stages = self._tabled(relative, q, horizons)
        return to_columns(table.header, table.rows(stages, as_it_is))

    def plot(self, axes: str | Sequence[str] | None = None) -> Any:
        """A matplotlib figure of the policy and the values, along one or two variables `axes`."""
        from mdpbuild.showing.plots import draw_stage

        solved = self._for_all(None)
        figure = draw_stage(solved.stage(), axes, shown=solved.reported)
        if solved.is_widened:
            shown = self.default_box() or solved.builds.box
            boxes = f"States within {shown}, solved on {solved.optimum.built.box}"
            titles = [figure.get_suptitle(), boxes]
            figure.suptitle("\n".join(filter(None, titles)))
        return figure

    def to_dict(
        self, show_policy: bool = False, axes: str | Sequence[str] | None = None
    ) -> dict[str, Any]:
        """What `mdpbuild solve --json` prints. `show_policy` adds the policy as lines of text."""
        if self._earlier is None:
            self._earlier = self._earlier_answers(self._solved.kept)
        report = report_of(self._solved, self._earlier)
        if show_policy:
            from mdpbuild.showing.runs import policy_lines

            solved = self._for_all(None)
            report["policy"] = policy_lines(solved.stage(), axes, shown=solved.reported)
        return dict(shown_json(report))

    def default_box(self) -> Box | None:
        """The box of `states`, if the model needs one and none was given."""
        solved = self._for_all(None)
        is_chosen = solved.is_widened and not solved.request.problem.within
        return solved.optimum.built.asked_part(solved.builds.box) if is_chosen else None

    def write_table(
        self, stream: IO[str], relative: bool, q: bool, horizons: Iterable[Horizon] | None
    ) -> None:
        """Write `table` as CSV, a few rows at a time."""
        table, stages = self._tabled(relative, q, horizons)
        write_csv(stream, table.header, table.rows(stages, as_text))

    def _tabled(
        self, relative: bool, q: bool, horizons: Iterable[Horizon] | None
    ) -> tuple[StageTable, Iterator[Stage]]:
        wanted = sorted({to_horizon(each) for each in horizons or ()}) or [self.horizon]
        solved = self._for_all(None)
        if not all(map(solved.answers_at, wanted)):
            problem = solved.request.problem.at_horizon(wanted[-1])
            solved = solved.another(problem=problem, shown=wanted)
        if q:
            _require_action_values(solved)
        # Where there is no total, the average is the answer.
        has_totals = solved.stage().has_total[solved.reported].all()
        with_average = wanted[-1] == math.inf and not has_totals
        table = StageTable(solved.mdp, solved.reported, solved.digits, relative, q, with_average)
        return table, solved.stream(wanted)

    def _earlier_answers(self, kept: Iterable[Horizon]) -> list[list[Result]]:
        """For each named state, its answers at the shown horizons. It also keeps some stages."""
        solved = self._solved
        kept = set(kept)
        shown = set(solved.request.shown)
        earlier: list[list[Result]] = [[] for _ in solved.named]
        for stage in solved.stream(kept | shown):
            if stage.horizon in kept:
                solved.kept.setdefault(stage.horizon, stage)
            if stage.horizon in shown:
                for answer, rows in zip(answers_of(solved, stage), earlier, strict=True):
                    rows.append({"horizon": stage.horizon, **answer})
        return earlier

    def _evidence(self, solved: Solved) -> str:
        if not solved.is_widened:
            return ""
        return evidence_text(converged_facts(solved.builds, solved.optimum.convergence))

    def _at(self, state: object, horizon: Horizon | None) -> tuple[Solved, Stage, int]:
        """The solve that answers for a state, its stage, and the state's position in that."""
        if state is None and self._solved.mdp.start_probabilities:
            raise InputError(NO_ONE_START)
        solved, stage, initial = self._from(state, horizon)
        return solved, stage, initial.positions[0]

    def _from(self, state: object, horizon: Horizon | None) -> tuple[Solved, Stage, Initial]:
        """The same for a figure, which may be an expectation over the start distribution."""
        if state is None:
            self._solved.request.problem.require_one_start()
        solved = self._for_one(state, horizon)
        mdp = solved.mdp
        initial = initial_of(mdp) if state is None else Initial([mdp.index(state)])
        for position in initial.positions:
            if (clock := mdp.clock) and horizon not in (None, clock.stages_left[position]):
                raise InputError(
                    f"by its clock {clock.name}, state {label_text(mdp.states[position])} has "
                    f"{clock.stages_left[position]} time steps left, not {horizon}"
                )
            if mdp.reach is not None and (left := mdp.reach[position]) < self._horizon(horizon):
                raise InputError(
                    f"from state {label_text(mdp.states[position])} only {left} time steps were "
                    "built, so this question needs states that were not built. Add the state to "
                    "the starts, or build with a greater depth."
                )
        return solved, solved.stage(self._horizon(horizon)), initial

    def _whole(self, horizon: Horizon | None) -> tuple[Solved, Stage]:
        """The solve and its stage, for a question about all states."""
        if self._solved.mdp.clock and horizon is not None:
            raise InputError("with a clock each state has a horizon of its own, so give none")
        solved = self._for_all(horizon)
        if solved.mdp.reach is not None:
            self._at(solved.mdp.states[int(solved.mdp.reach.argmin())], horizon)
        return solved, solved.stage(self._horizon(horizon))

    def _horizon(self, horizon: Horizon | None) -> Horizon:
        if horizon is None or self._solved.mdp.clock:
            return self.horizon
        return to_horizon(horizon, least=0)

    def _for_one(self, state: object, horizon: Horizon | None) -> Solved:
        first = self._solved
        if not first.is_widened:
            return first
        label = to_label(first.request.problem.start if state is None else state)
        if first.answers_for(label) and first.answers_at(self._horizon(horizon)):
            return first
        # One solve of the whole box serves a loop over its states.
        variables = first.mdp.states.variables
        if len(entries_of(label)) == len(variables):
            with suppress(LimitError):
                if inside(States.from_labels([label], variables), first.builds.box).all():
                    solved = self._for_all(horizon)
                    if solved.answers_for(label):
                        return solved
        return self._solved_later(label, horizon, states=(label,), reports_box=False)

    def _for_all(self, horizon: Horizon | None) -> Solved:
        first = self._solved
        is_whole = first.request.reports_box and first.answers_at(self._horizon(horizon))
        if is_whole or not first.is_widened:
            return first
        return self._solved_later(None, horizon, reports_box=True)

    def _solved_later(self, key: object, horizon: Horizon | None, **changes: Any) -> Solved:
        horizon = self._horizon(horizon)
        if (key, horizon) not in self._later:
            if len(self._later) >= _MOST_LATER_SOLVES:
                self._later.pop(next(iter(self._later)))
            problem = self._solved.request.problem
            problem = problem if horizon == self.horizon else problem.at_horizon(max(horizon, 1))
            self._later[key, horizon] = self._solved.another(problem=problem, shown=(), **changes)
        return self._later[key, horizon]


def _require_action_values(solved: Solved) -> None:
    if not solved.optimum.has_action_values:
        raise NotConverged(
            "the value of an action that is not optimal does not converge as the box grows. "
            "For those of the truncated model itself, use --within with --as-cut."
        )
