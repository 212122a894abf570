"""`solve`, and the solution that it returns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import copy_context
from functools import partial
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages
from mdpbuild.solvers.table import find_solver
from mdpbuild.solvers.terminal import listed


class Solution:
    """Optimal values, in the model's own sign, and optimal actions.

    `state` defaults to the start state, and `horizon`, the number of stages to go, to the one
    solved for. Another horizon is recomputed on demand, unless `solve` was told to keep it.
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
        self._run, self._limits = run, copy_context()
        self._kept = {stage.horizon: stage for stage in run(sorted({horizon, *keep}))}
        self._recent: dict[Horizon, Stage] = {}

    def __repr__(self) -> str:
        return f"Solution({self.mdp!r}, horizon={self.horizon}, solver={self.solver!r})"

    @property
    def stopped_at(self) -> int | None:
        """The stage at which the early stop came, if it did."""
        return self._stage(None).stopped_at

    @property
    def error_bound(self) -> float:
        """The most by which the early stop can have changed a value, or the long-run average."""
        return self._stage(None).error_bound

    def value(self, state: object = None, horizon: Horizon | None = None) -> Number:
        """The optimal expected total: a float, or a `Fraction` from the exact solver."""
        return self._stage(horizon).values.item(self._index(state))

    def values(self, horizon: Horizon | None = None) -> Array:
        """The value of each of `mdp.states`."""
        return self._stage(horizon).values.copy()

    def average(self, state: object = None, horizon: Horizon | None = None) -> Number | None:
        """The value per stage, or its limit at an infinite horizon. None under a discount."""
        return self._stage(horizon).average(self._index(state))

    def bounds(self, state: object = None, horizon: Horizon | None = None) -> tuple[Number, Number]:
        """Lower and upper bounds on the value or, where there is none, on the average."""
        return self._stage(horizon).bounds(self._index(state))

    def action(self, state: object = None, horizon: Horizon | None = None) -> Label:
        """The first of `optimal_actions`."""
        return self.optimal_actions(state, horizon)[0]

    def optimal_actions(self, state: object = None, horizon: Horizon | None = None) -> list[Label]:
        """Every action that attains the value, in the order of `mdp.actions`."""
        return self._stage(horizon).optimal_actions(self._index(state))

    def q(self, state: object = None, horizon: Horizon | None = None) -> dict[Label, Number]:
        """Each action of the state, with the value of taking it now and acting optimally after."""
        return self._stage(horizon).q(self._index(state))

    def policy(self, horizon: Horizon | None = None) -> list[Label]:
        """The action of each of `mdp.states`."""
        return [self.mdp.actions[action] for action in self._stage(horizon).policy().tolist()]

    def _index(self, state: object) -> int:
        return self.mdp.starts[0] if state is None else self.mdp.index(state)

    def _stage(self, horizon: Horizon | None) -> Stage:
        horizon = self.horizon if horizon is None else to_horizon(horizon, least=0)
        if horizon in self._kept:
            return self._kept[horizon]
        if horizon not in self._recent:
            if len(self._recent) * len(self.mdp.states) > 2_000_000:
                self._recent.clear()
            (self._recent[horizon],) = self._limits.copy().run(list, self._run([horizon]))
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
) -> Solution:
    """Solve by backward induction over `horizon` stages, which may be `math.inf`.

    `solver` is `"toolbox"` (pymdptoolbox), `"native"` or `"exact"`. With `early_stop` the run ends
    once bounds fix the remaining stages. `terminal_values` is one number for each state, a mapping
    or a function of the state. It, `horizon` and `discount` default to the model's.
    """
    if not isinstance(mdp, MDP):
        raise InputError(f"solve needs an MDP, not {type(mdp).__name__}. Call build first.")
    if horizon is None and mdp.horizon is None:
        raise InputError("this model has no horizon of its own, so solve needs one")
    if not isinstance(keep_horizons, Iterable):
        raise InputError(f"keep_horizons must be a list of horizons, not {keep_horizons!r}")
    solver = find_solver(solver).name
    run = partial(
        stages,
        mdp,
        solver=solver,
        early_stop=early_stop,
        discount=discount,
        terminal_values=None if terminal_values is None else listed(mdp, terminal_values),
    )
    keep = [to_horizon(each, "each of keep_horizons", least=0) for each in keep_horizons]
    last = to_horizon(mdp.horizon if horizon is None else horizon, least=0)
    return Solution(mdp, solver, last, keep, run)
