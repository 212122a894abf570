"""The stream of stages that any solver produces."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_discount
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import count, current_limits, use_limits
from mdpbuild.mdp import MDP
from mdpbuild.solvers.induction import induct, require_reachable
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.table import find_solver
from mdpbuild.solvers.terminal import terminal_costs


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
    rate = to_discount(mdp.discount if discount is None else discount)
    require_reachable(horizons[-1], early_stop)
    if chosen.exact:
        mdp, early_stop = _in_fractions(mdp, horizons[-1], early_stop, rate, terminal_values)
    else:
        rate = float(rate)
    terminal = terminal_costs(mdp, terminal_values, chosen.exact)
    advance = chosen.bellman_steps(mdp, rate)
    for reached in induct(advance, terminal, rate, horizons, early_stop=early_stop):
        stage = Stage(mdp, rate, reached)
        if chosen.exact and stage.horizon == horizons[-1] and stage.error_bound:
            warn(
                f"this result is not exact: it is extrapolated in floats from stage "
                f"{stage.stopped_at:,}, with an error of at most {stage.error_bound:.1e}"
            )
        yield stage


def _in_fractions(
    mdp: MDP, horizon: Horizon, early_stop: bool, discount: Number, terminal_values: Any
) -> tuple[MDP, bool]:
    """The rational MDP, and whether to stop early, which is done only to stay within the limit."""
    if mdp.rational is None:
        raise InputError(
            "the exact solver needs numbers as they were written, and this model holds binary "
            "floats. Use a scenario, a Python model or a text format, or another solver."
        )
    limits, transitions = current_limits(), mdp.size.transitions
    allowed = min(math.sqrt(limits.max_exact_work / transitions), limits.max_stages)
    if horizon > allowed:
        try:  # A run in floats shows at once whether the early stop would come in time.
            with use_limits(max_stages=allowed):
                options = {"discount": discount, "terminal_values": terminal_values}
                next(stages(mdp, [horizon], "native", early_stop=early_stop, **options))
        except LimitError:
            raise LimitError(
                f"the exact solver is for small cases: {count(transitions)} transitions allow "
                f"{count(int(allowed))} stages. Use a shorter horizon or another solver, or raise "
                f"--max-exact-work from {limits.max_exact_work:g}."
            ) from None
    mdp.size.require("exact")
    return mdp.rational(), horizon > allowed
