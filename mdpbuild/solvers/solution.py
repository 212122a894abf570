"""`solve`, and the solution that it returns."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_horizon
from mdpbuild.errors import InputError
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import until
from mdpbuild.mdp.goals import Goal, with_goal
from mdpbuild.solvers.induction import require_reachable
from mdpbuild.solvers.registry import find_solver
from mdpbuild.solvers.stage import Stage, no_total
from mdpbuild.solvers.stream import stages
from mdpbuild.solvers.terminal import listed


class Solution:
    """Optimal values, in the model's own sign, and optimal actions. `solve` makes one.

    In every method, `state` defaults to the start state, and `horizon`, the number of stages to go,
    to the one solved for. Another horizon is recomputed on demand, unless `solve` was told to keep
    it. With a clock, each state has its own horizon alone. Numbers are floats, or fractions from
    the exact solver.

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

    def __init__(
        self,
        mdp: MDP,
        solver: str,
        horizon: Horizon,
        keep: Iterable[Horizon],
        run: Callable[[Sequence[Horizon]], Iterator[Stage]],
    ) -> None:
        self.mdp, self.solver, self.horizon = mdp, solver, horizon
        self._run, self._limits = run, asdict(current_limits())
        self._kept = {stage.horizon: stage for stage in run(sorted({horizon, *keep}))}
        self._recent: dict[Horizon, Stage] = {}

    def __repr__(self) -> str:
        return f"Solution({self.mdp!r}, horizon={self.horizon}, solver={self.solver!r})"

    def _repr_html_(self) -> str:
        """In a notebook: the answer for the start, the policy, and a picture."""
        from mdpbuild.showing.notebook import stage_html

        return stage_html(self._stage(None), self.solver)

    @property
    def stopped_at(self) -> int | None:
        """The stage at which the early stop came, if it did.

        At an infinite horizon, it is the number of value steps before the answer was settled.
        """
        return self._stage(None).stopped_at

    @property
    def error_bound(self) -> float:
        """The most by which a value, or else an average, may be off. Infinity if none is proved."""
        return self._stage(None).error_bound

    def value(self, state: object = None, horizon: Horizon | None = None) -> Number:
        """The optimal expected total. It raises `InputError`, with the reason, if there is none."""
        stage, position = self._stage(horizon), self._index(state, horizon)
        if (total := stage.total(position)) is None:
            raise no_total(stage, position)
        return total

    def values(self, horizon: Horizon | None = None) -> Array:
        """The value of each of `mdp.states`."""
        return self._whole(horizon).values.copy()

    def average(self, state: object = None, horizon: Horizon | None = None) -> Number | None:
        """The value per stage, or its limit at an infinite horizon. None under a discount."""
        return self._stage(horizon).average(self._index(state, horizon))

    def relative_value(self, state: object = None, horizon: Horizon | None = None) -> Number:
        """How much more a state is worth than the start.

        At the average cost this is `h` in the optimality equation `g + h = best of (c + P h)`.
        """
        return self._stage(horizon).relative_values.item(self._index(state, horizon))

    def relative_values(self, horizon: Horizon | None = None) -> Array:
        """The relative value of each of `mdp.states`."""
        return self._whole(horizon).relative_values.copy()

    def bounds(self, state: object = None, horizon: Horizon | None = None) -> tuple[Number, Number]:
        """Lower and upper bounds on the value or, where there is none, on the average."""
        return self._stage(horizon).bounds(self._index(state, horizon))

    def action(self, state: object = None, horizon: Horizon | None = None) -> Label:
        """The first of `optimal_actions`. Following these actions attains the value."""
        return self.optimal_actions(state, horizon)[0]

    def optimal_actions(self, state: object = None, horizon: Horizon | None = None) -> list[Label]:
        """Every action that ties for the best, in the order of `mdp.actions` after the first."""
        return self._stage(horizon).optimal_actions(self._index(state, horizon))

    def q(self, state: object = None, horizon: Horizon | None = None) -> dict[Label, Number]:
        """Each action of the state, with the value of taking it now and acting optimally after.

        Where there is no total, these are relative values.
        """
        return self._stage(horizon).q(self._index(state, horizon))

    def policy(self, horizon: Horizon | None = None) -> list[Label]:
        """The action of each of `mdp.states`."""
        return [self.mdp.actions[action] for action in self._whole(horizon).policy().tolist()]

    def _index(self, state: object, horizon: Horizon | None) -> int:
        position = self.mdp.starts[0] if state is None else self.mdp.index(state)
        if (clock := self.mdp.clock) and horizon not in (None, clock.stages_left[position]):
            raise InputError(
                f"by its clock {clock.name}, state {label_text(self.mdp.states[position])} has "
                f"{clock.stages_left[position]} stages to go, and not {horizon}"
            )
        if (
            self.mdp.reach is not None
            and (left := self.mdp.reach[position]) < self._stage(horizon).horizon
        ):
            raise InputError(
                f"from state {label_text(self.mdp.states[position])} only {left} stages were "
                "built, "
                "so this question would see past them. Add it to the starts, or build deeper."
            )
        return position

    def _whole(self, horizon: Horizon | None) -> Stage:
        """The stage, for a question about all states."""
        if self.mdp.clock and horizon is not None:
            raise InputError("with a clock each state has a horizon of its own, so give none")
        if self.mdp.reach is not None:
            self._index(self.mdp.states[int(self.mdp.reach.argmin())], horizon)
        return self._stage(horizon)

    def _stage(self, horizon: Horizon | None) -> Stage:
        is_own = horizon is None or self.mdp.clock
        horizon = self.horizon if is_own else to_horizon(horizon, least=0)
        if horizon in self._kept:
            return self._kept[horizon]
        if horizon not in self._recent:
            if len(self._recent) * len(self.mdp.states) > 2_000_000:
                self._recent.clear()
            with use_limits(**self._limits):
                (self._recent[horizon],) = self._run([horizon])
        return self._recent[horizon]


def solve(
    mdp: MDP,
    horizon: Horizon | None = None,
    solver: str = "toolbox",
    *,
    early_stop: bool = True,
    discount: Number | None = None,
    terminal_values: Any = None,
    keep_horizons: Iterable[int] = (),
    goal: Goal | None = None,
    probability: bool = False,
    avoid: Goal | None = None,
) -> Solution:
    """Find the optimal values and actions: V_t = best of (c + discount * P V_(t-1)).

    Parameters
    ----------
    mdp
        What `build`, `load` or `from_toolbox` gave.
    horizon
        The number of stages, or `math.inf`. It defaults to the model's, and with a goal to
        infinity. With a clock it is the end, and another one builds the model again.
    solver
        `"toolbox"` (pymdptoolbox), `"native"`, or `"exact"` for fractions.
    early_stop
        Whether a long finite run may end once bounds fix its remaining stages.
    discount, terminal_values
        These replace the model's. Terminal values are a list, a mapping or a function of the state.
    keep_horizons
        Further numbers of stages to keep, which would else be solved again on demand.
    goal
        The label of the states at which the run ends. `"a&b"` needs both, and a list any one.
    probability
        Whether the value is the chance of reaching the goal, and not the amount on the way.
    avoid
        With `probability`, the states in which a run has missed the goal, named as that is.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        For a bad argument, or as a `LimitError` for a job past a limit.

    Examples
    --------
    >>> import mdpbuild
    >>> def toss(heads, action):
    ...     return [(0.5, min(heads + 1, 2), 1), (0.5, 0, 1)]
    >>> labels = {"twice": lambda heads: heads == 2}
    >>> model = mdpbuild.Model.from_functions(0, lambda heads: ["toss"], toss, labels=labels)
    >>> coin = mdpbuild.build(model)
    >>> mdpbuild.solve(coin, goal="twice").value()
    6.0
    >>> mdpbuild.solve(coin, 3, goal="twice", probability=True).value()
    0.375
    """
    if not isinstance(mdp, MDP):
        raise InputError(f"solve needs an MDP, not {type(mdp).__name__}. Call build first.")
    horizon = mdp.horizon if horizon is None else horizon
    if horizon is None and not goal:
        raise InputError("this model has no horizon of its own, so solve needs one")
    if not isinstance(keep_horizons, Iterable):
        raise InputError(f"keep_horizons must be a list of horizons, not {keep_horizons!r}")
    if probability and (discount not in (None, 1) or terminal_values is not None):
        raise InputError("a probability takes no discount and no terminal values")
    if mdp.clock and horizon is not None:
        mdp = until(mdp, horizon)
    solver, mdp = find_solver(solver).name, with_goal(mdp, goal, probability, avoid)
    last = math.inf if horizon is None else to_horizon(horizon, least=0)
    require_reachable(last, early_stop)
    run = partial(
        stages,
        mdp,
        solver=solver,
        early_stop=early_stop,
        discount=discount,
        terminal_values=None if terminal_values is None else listed(mdp, terminal_values),
    )
    keep = [to_horizon(each, "each of keep_horizons", least=0) for each in keep_horizons]
    return Solution(mdp, solver, last, keep, run)
