"""The stream of stages that any solver produces."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_discount
from mdpbuild.errors import InputError, LimitError, unwarned, warn
from mdpbuild.limits import count, current_limits, use_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.rational import in_fractions
from mdpbuild.model import CONTINUOUS, STAY
from mdpbuild.solvers.clocked import ClockedStage, solve_by_clock
from mdpbuild.solvers.induction import induct, require_reachable
from mdpbuild.solvers.registry import Solver, find_solver
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.terminal import terminal_costs

_MANY_STAGES = 10_000


def stages(
    mdp: MDP,
    horizons: Sequence[Horizon],
    solver: str = "toolbox",
    *,
    early_stop: bool = False,
    discount: object = None,
    terminal_values: list[Any] | None = None,
) -> Iterator[Stage]:
    """Solve `mdp`, and yield the stage at each of the ascending `horizons`."""
    chosen = find_solver(solver)
    rate = Fraction(to_discount(mdp.discount if discount is None else discount))
    if mdp.stage_rate and (horizons[0] < math.inf or discount is not None):
        raise InputError(CONTINUOUS)
    if mdp.reach is not None and horizons[-1] > mdp.reach.max():
        raise InputError(
            f"this MDP holds what {count(mdp.reach.max())} time steps can reach, so horizon "
            f"{horizons[-1]} needs states that were not built. Build it with a greater depth, "
            "or within a box."
        )
    terminal = terminal_costs(mdp, terminal_values, exact=False)
    _warn_of_discounted_ends(mdp, rate, terminal)
    if mdp.clock:
        if [*horizons] != [mdp.clock.end]:
            raise InputError(
                f"by its clock {mdp.clock.name}, each state has a horizon of its own, so no other "
                "can be asked for"
            )
        yield _by_clock(mdp, chosen, rate, terminal_values)
        return
    # A discounted horizon that is long enough has the answers of the infinite one.
    infinite_from = math.inf
    if early_stop and not chosen.exact:
        infinite_from = _as_good_as_infinite(rate, terminal)
    finite = bisect_left(horizons, infinite_from)
    if finite:
        yield from _finite_stages(mdp, horizons[:finite], chosen, early_stop, rate, terminal_values)
    if finite < len(horizons):
        # It imports much of scipy.
        from mdpbuild.solvers.long_run.solving import solve_long_run

        stage = solve_long_run(mdp, chosen, rate, terminal_values)
        for horizon in horizons[finite:]:
            yield replace(stage, reached=replace(stage.reached, horizon=horizon))


def last_stage(mdp: MDP) -> Stage:
    """The stage at the MDP's own horizon, by the native solver and without warnings."""
    assert mdp.horizon is not None
    with unwarned():
        return next(stages(mdp, [mdp.horizon], "native", early_stop=True))


def rough_stage(mdp: MDP) -> Stage:
    """`last_stage`, for figures that are only compared with certified ones.

    At an infinite horizon it may save the work of the bounds, which are then infinite.
    """
    if mdp.horizon != math.inf or mdp.clock or mdp.reach is not None:
        return last_stage(mdp)
    # It imports much of scipy.
    from mdpbuild.solvers.long_run.solving import estimate_long_run

    return estimate_long_run(mdp)


def _by_clock(
    mdp: MDP, solver: Solver, discount: Fraction, terminal_values: list[Any] | None
) -> ClockedStage:
    if solver.exact:
        assert mdp.clock
        if (work := mdp.size.transitions * mdp.clock.end) > current_limits().max_exact_work:
            raise LimitError(
                f"the exact solver is for small cases, and this one needs {work:.1e} steps. Use a "
                "shorter horizon or another solver, or raise --max-exact-work."
            )
        mdp.size.require("exact")
        mdp = in_fractions(mdp)
    terminal = terminal_costs(mdp, terminal_values, solver.exact)
    return solve_by_clock(mdp, solver, discount if solver.exact else float(discount), terminal)


def _as_good_as_infinite(discount: Fraction, terminal: Array) -> float:
    """The horizon from which a discount leaves nothing of the end, if that is many stages away."""
    if not 0 < discount < 1:
        return math.inf
    # After k / (1 - discount) stages, the end counts for at most exp(-k). With k = 50 that is below
    # rounding, and with 1500 it is below the ratio of any two floats.
    exponent = 1500 if terminal.any() else 50
    return max(exponent / float(1 - discount), _MANY_STAGES)


def _warn_of_discounted_ends(mdp: MDP, discount: Fraction, terminal: Array) -> None:
    is_early = mdp.clock.stages_left > 0 if mdp.clock else True
    if (
        discount < 1
        and STAY in mdp.actions
        and terminal[end_states(mdp) & within_reach(mdp, 1) & is_early].any()
    ):
        warn(
            "an end state has a terminal value, which is paid at the horizon and so fades under "
            "the discount. To pay it on arrival, add it to the cost or reward of the outcomes "
            "that lead there."
        )


def _finite_stages(
    mdp: MDP,
    horizons: Sequence[Horizon],
    solver: Solver,
    early_stop: bool,
    discount: Number,
    terminal_values: list[Any] | None,
) -> Iterator[Stage]:
    require_reachable(horizons[-1], early_stop)
    if solver.exact:
        mdp, early_stop = _in_fractions(mdp, horizons[-1], early_stop, discount, terminal_values)
    else:
        discount = float(discount)
    terminal = terminal_costs(mdp, terminal_values, solver.exact)
    advance = solver.bellman_steps(mdp, discount)
    for reached in induct(advance, terminal, discount, horizons, early_stop=early_stop):
        stage = Stage(mdp, discount, reached)
        if solver.exact and stage.horizon == horizons[-1] and stage.error_bound:
            warn(
                f"this result is not exact: it is extrapolated in floats from horizon "
                f"{stage.stopped_at:,}, with an error of at most {stage.error_bound:.1e}"
            )
        yield stage


def _in_fractions(
    mdp: MDP, horizon: Horizon, early_stop: bool, discount: Number, terminal_values: Any
) -> tuple[MDP, bool]:
    """The rational MDP, and whether to stop early, which is done only to stay within the limit."""
    if mdp.rational is None:
        in_fractions(mdp)  # It refuses.
    limits = current_limits()
    transitions = mdp.size.transitions
    # Fractions gain digits at each stage, so the work grows with the square of the horizon.
    allowed = min(math.sqrt(limits.max_exact_work / transitions), limits.max_stages)
    if horizon > allowed:
        try:  # A run in floats shows at once whether the early stop would come in time.
            with use_limits(max_stages=allowed):
                options = {"discount": discount, "terminal_values": terminal_values}
                next(stages(mdp, [horizon], "native", early_stop=early_stop, **options))
        except LimitError:
            raise LimitError(
                f"the exact solver is for small cases: {count(transitions)} transitions allow "
                f"{count(int(allowed))} time steps. Use a shorter horizon or another solver, "
                f"or raise --max-exact-work from {limits.max_exact_work:g}."
            ) from None
    mdp.size.require("exact")
    return in_fractions(mdp), horizon > allowed
