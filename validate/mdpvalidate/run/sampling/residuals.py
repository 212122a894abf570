"""How far values can be off that solve the equation at each step within the tolerance.

The error of a value is the expected sum of the residuals along the run. So it is the residual times
the number of stages that count: up to the horizon, up to 1 / (1 - discount), and up to the value
over the cost of a stage. The last holds since residuals that are a share of each stage's cost add
up to that share of the total, or of the average.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.solvers.long_run.stage import ACCURACY
from mdpvalidate.checks.sampled import ROUNDING, Step
from mdpvalidate.tolerance import Tolerance

Steps = Mapping[tuple[Label, Horizon], Step]


def accumulation_doubt(steps: Steps, longest_run: Callable[[], float]) -> str | None:
    """Says where the residuals could add up to more than the tolerance, if anywhere.

    `longest_run()` gives the most stages until an end. It takes time, so it is asked last.
    """
    suspects = {key: step for key, step in steps.items() if step.error > step.allowed}
    if any(step.stages == math.inf for step in suspects.values()):
        longest = longest_run()
        suspects = {key: step._replace(stages=longest) for key, step in suspects.items()}
    suspects = {key: step for key, step in suspects.items() if step.error > step.allowed}
    if not suspects:
        return None
    (state, _), worst = max(suspects.items(), key=lambda item: item[1].error / (item[1].size or 1))
    share = worst.error / (worst.size or 1)
    total = f"{share:.1e} of the value" if share < 1 else "more than the value"
    return (
        f"In state {label_text(state)}, the Bellman equation is off by {worst.residual:.1e}. Over "
        f"all time steps, that can add up to {total}. Give more accurate answers, or use a larger "
        "--rtol."
    )


def lost_digits_doubt(steps: Steps, every: Sequence[Step], tolerance: Tolerance) -> str | None:
    """Says where rounding hides the costs, so that wrong values would solve the equation too."""
    largest_cost = max(
        (abs(step.value) if step.is_end else abs(step.cost) + abs(step.average) for step in every),
        default=0,
    )
    if not largest_cost:
        return None
    for (state, _), step in steps.items():
        # Each step may hide a rounding error of the value, and those add up like residuals.
        stages = min(step.stages, abs(step.value) / largest_cost)
        if ROUNDING * stages > max(ACCURACY, tolerance.share):
            return (
                f"In state {label_text(state)}, the candidate's value is so large that the cost of "
                "a time step is lost in its rounding, so the Bellman equation cannot confirm it."
            )
    return None
