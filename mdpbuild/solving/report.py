"""A solution as plain data: what `Solution.to_dict` gives, and `mdpbuild solve --json` prints."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from mdpbuild._support.numerals import Number, fraction_text, json_horizon
from mdpbuild._support.text import number
from mdpbuild.errors import LimitError, unwarned, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp.starts import Initial, initial_of
from mdpbuild.policies.expectation import ExpectedReturn
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage, stages
from mdpbuild.solving.solved import Solved
from mdpbuild.truncation.as_cut import one_wider_box
from mdpbuild.truncation.facts import converged_facts, truncation_of
from mdpbuild.truncation.readings import rounded

Result = dict[str, Any]
T = TypeVar("T")

_WIDE = 0.05
_LAST_DIGIT = 5e-16
_NO_EXPECTED_TOTAL = "some of its states have no total"


def report_of(solved: Solved, earlier: list[list[Result]]) -> Result:
    """`earlier` has, for each named state, its answers at the horizons that are shown."""
    stage = solved.stage()
    results = []
    answers = answers_of(solved, stage)
    action_values = _action_values(solved, stage)
    for position, answer, rows in zip(solved.named, answers, earlier, strict=True):
        state = None if position is None else solved.mdp.states[position]
        result = {"state": state, **answer, "q": action_values.get(position)}
        if rows:
            result["stages"] = rows
        results.append(result)
    report = {
        "solver": solved.optimum.solver,
        "state_count": len(solved.mdp.states),
        "horizon": json_horizon(solved.horizon),
        "truncation": "capped" if solved.lower else truncation_of(solved.optimum.built),
        "objective": "maximize" if solved.mdp.maximize else "minimize",
        "discount": float(stage.discount),
        "stopped_at": stage.stopped_at,
        "error_bound": _finite(error_of(solved, stage)),
        "results": results,
    }
    if solved.lower:
        _add_bounds_of_cap(solved, results)
    elif solved.is_widened:
        report |= converged_facts(solved.builds, solved.optimum.convergence)
    elif solved.builds.problem.within:
        report |= _one_wider_box(solved, results)
    return report


def answers_of(solved: Solved, stage: Stage) -> list[Result]:
    """The answer for each of `solved.named`."""
    optimal = _by_named_state(solved, stage.optimal_actions_of)
    return [_answer(solved, stage, at, optimal.get(at, [])) for at in solved.named]


def _by_named_state(solved: Solved, find: Callable[[Array], list[T]]) -> dict[int | None, T]:
    """Ask about all named states at once, since a start distribution may have very many."""
    positions = sorted({position for position in solved.named if position is not None})
    return dict(zip(positions, find(np.array(positions)), strict=True))


def _answer(solved: Solved, stage: Stage, position: int | None, optimal: list[Label]) -> Result:
    """The answer for the state at a position or, with None, for the start distribution."""
    initial = initial_of(stage.mdp) if position is None else Initial([position])
    total = initial.mean(stage.total)
    average = initial.mean(stage.average)
    answer = {
        "value": _figure(solved, total),
        "average": _figure(solved, average),
        "action": optimal[0] if optimal else None,
        "optimal_actions": optimal,
    }
    if clock := stage.mdp.clock:
        answer["horizon"] = max(map(clock.stages_left.item, initial.positions))
    if total is None:
        answer["relative_value"] = _figure(solved, initial.mean(stage.relative_values.item))
        answer["reason"] = stage.reason(position) if position is not None else _NO_EXPECTED_TOTAL
    if SOLVERS[solved.request.solver].exact:
        figure = average if total is None else total
        answer["fraction"] = fraction_text(figure) if isinstance(figure, Fraction) else None
    if stage.horizon == math.inf:
        low, high = map(float, bounds_of(solved, stage, initial))
        answer["lower"] = low if low == high else _finite(low)
        answer["upper"] = high if low == high else _finite(high)
    return answer


def bounds_of(solved: Solved, stage: Stage, initial: Initial) -> tuple[Number, Number]:
    """Bounds on the expected total from `initial` or, if there is none, on the average."""
    has_total = stage.has_total[initial.positions].all()
    # A state with a total has the average 0, which counts beside the averages of the others.
    bounds = {
        at: _bounds_at(solved, stage, at) if has_total or not stage.has_total[at] else (0, 0)
        for at in initial.positions
    }
    low = initial.mean(lambda at: bounds[at][0])
    high = initial.mean(lambda at: bounds[at][1])
    if len(bounds) == 1 or isinstance(low, Fraction) or math.isinf(low):
        return low, high
    rounding = _LAST_DIGIT * initial.mean(lambda at: max(-bounds[at][0], bounds[at][1]))
    return low - rounding, high + rounding


def _bounds_at(solved: Solved, stage: Stage, position: int) -> tuple[Number, Number]:
    """The solver's bounds, moved apart by the digits that wider boxes have left in doubt."""
    low, high = stage.bounds(position)
    doubt = _doubt(solved, stage, position)
    return low - doubt, high + doubt


def error_of(solved: Solved, stage: Stage) -> float:
    if not solved.is_widened:
        return stage.error_bound
    asked = solved.optimum.built.asked.tolist()
    return stage.error_bound + max(_doubt(solved, stage, position) for position in asked)


def _doubt(solved: Solved, stage: Stage, position: int) -> float:
    if solved.digits is None:
        return 0
    size = abs(stage.total_or_average(position))
    return size * solved.optimum.convergence.doubt if size < math.inf else 0


def _figure(solved: Solved, figure: Number | None) -> float | None:
    return None if figure is None else rounded(float(figure), solved.digits)


def _action_values(solved: Solved, stage: Stage) -> dict[int | None, Result]:
    """By the position of each named state, the values of its actions, if those are known."""
    if not solved.optimum.has_action_values:
        return {}
    shown: dict[int | None, Result] = {}
    for position, q in _by_named_state(solved, stage.q_of).items():
        assert position is not None
        # An action's value is a sum of terms as large as the state's figure, and may cancel to 0.
        doubt = _doubt(solved, stage, position) / 10
        shown[position] = {
            label_text(action): _figure(solved, value if abs(float(value)) >= doubt else 0)
            for action, value in q.items()
        }
    return shown


def _finite(bound: float) -> float | None:
    """An infinite bound is none."""
    return bound if math.isfinite(bound) else None


def _add_bounds_of_cap(solved: Solved, results: list[Result]) -> None:
    assert solved.lower
    request = solved.request
    (lower,) = stages(solved.lower, [solved.horizon], request.solver, early_stop=request.early_stop)
    for result, position in zip(results, solved.named, strict=True):
        assert position is not None, "a scenario has one start"
        result["lower"] = float(lower.bounds(position)[0])
        result["upper"] = float(solved.stage().bounds(position)[1])
    widest = max(results, key=lambda each: (each["upper"] - each["lower"]) / (each["upper"] or 1))
    if widest["upper"] - widest["lower"] > _WIDE * widest["upper"]:
        bounds = f"[{number(widest['lower'], 6)}, {number(widest['upper'], 6)}]"
        warn(f"the bounds {bounds} are wide. A larger --cap narrows them.")


def _one_wider_box(solved: Solved, results: list[Result]) -> Result:
    """Give each result its figure on one wider box, and say which box that is."""
    assert solved.builds.problem.within
    facts: Result = {"within": solved.builds.problem.within.to_dict()}
    try:
        with unwarned():
            wider, is_limited = one_wider_box(solved.builds)
            stage = last_stage(wider.mdp) if wider else None
    except LimitError:
        wider = None
        stage = None
        is_limited = True
    for result in results:
        result["wider"] = stage and ExpectedReturn.of(stage, result["state"]).figure
    return facts | {"wider_box": wider and wider.box.to_dict(), "wider_is_limited": is_limited}
