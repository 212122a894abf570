"""`mdpbuild solve`."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

import click

from mdpbuild._support.files import atomic_write, require_distinct
from mdpbuild._support.numerals import fraction_text
from mdpbuild._support.text import number
from mdpbuild.cli import options
from mdpbuild.cli.rendering import json_horizon, print_json, quietly, truncation_of
from mdpbuild.cli.solve_text import Result, print_report
from mdpbuild.cli.source import SOURCE_HELP, require_scenario, scenario_of, source_argument
from mdpbuild.errors import InputError, refuse_beside, warn
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import label_text, shown_json
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.sources import to_job

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.solvers.stage import Stage

_SHOWN_STAGES = 100
_WIDE = 0.05


@click.command(epilog=SOURCE_HELP)
@source_argument(limited=True)
@options.states
@options.box
@click.option("--cap", type=click.IntRange(1), metavar="K", help="Keep at most K tasks: bounds.")
@click.option("--solver", type=options.SOLVER, default="toolbox", show_default=True)
@options.early_stop
@click.option("--table", callback=options.writable, metavar="OUT.csv", help="Write every state.")
@click.option("--relative", is_flag=True, help="Put relative values in the table's value column.")
@click.option(
    "--q", "with_q", is_flag=True, help="Show each action's value, or add it to the table."
)
@click.option(
    "--plot", callback=options.writable, metavar="OUT.png", help="Draw policy and values."
)
@click.option("--show-policy", is_flag=True, help="Print the policy as runs of states.")
@click.option("--axes", metavar="A,B", help="The variables to draw or to print along.")
@options.horizons
@options.as_json
@options.limits
def solve(
    job: Job,
    states: tuple[str, ...],
    box: int | None,
    cap: int | None,
    solver: str,
    early_stop: bool,
    table: str | None,
    relative: bool,
    with_q: bool,
    plot: str | None,
    show_policy: bool,
    axes: str | None,
    horizons: list[int] | None,
    as_json: bool,
) -> None:
    """Solve SOURCE, for the start state or the given ones."""
    from mdpbuild.showing.table import written_to
    from mdpbuild.solvers.induction import require_reachable
    from mdpbuild.solvers.stream import stages
    from mdpbuild.truncation.boxes import InBox
    from mdpbuild.truncation.growing import grown

    if job.subject_to:
        from mdpbuild.cli.solve_constrained import solve_constrained

        given = {
            "--box": box is not None,
            "--cap": cap,
            "--no-early-stop": not early_stop,
            "--relative": relative,
            "--q": with_q,
            "--plot": plot,
            "--show-policy": show_policy,
            "--axes": axes,
            "--horizons": horizons,
            "--solver exact": solver == "exact",
            "a second --state": states[1:],
        }
        refuse_beside("--subject-to", given)
        return solve_constrained(job, states[0] if states else None, solver, table, as_json)
    if relative and not table:
        raise InputError("--relative says what --table holds, so give that too")
    if axes and not (plot or show_policy):
        raise InputError("--axes says how --plot or --show-policy is laid out, so give one of them")
    if plot:
        from mdpbuild._support.plotting import require_picture_name, save_figure
        from mdpbuild.showing.plots import draw_stage

        require_picture_name(plot)
    require_distinct([table, plot], job.family.files)
    with quietly():
        require_reachable(job.require_horizon(), early_stop)
        if cap and (job.within or job.grow):
            raise InputError("--cap and --within are two ways to cut a model. Choose one.")
        job = grown(to_job(job, box=box), states)
        lower, mdp = _open(job, states, cap, solver)
    assert mdp.horizon is not None
    if axes:
        from mdpbuild.showing.slices import require_axes

        require_axes(mdp.states, axes)
    if horizons and horizons[-1] > mdp.horizon:
        raise InputError(f"--horizons has {horizons[-1]}, past the horizon of {mdp.horizon}")
    shown = horizons or []
    if not (scenario_of(job) or horizons or mdp.clock) and mdp.horizon <= _SHOWN_STAGES:
        shown = list(range(1, int(mdp.horizon) + 1))

    asked = [job.position(mdp, state) for state in states] or [mdp.starts[0]]
    run = partial(stages, solver=solver, early_stop=early_stop)
    earlier: list[list[Result]] = [[] for _ in asked]
    with ExitStack() as stack:
        stream = run(mdp, sorted({*shown, mdp.horizon}))
        if table:
            wanted = {*(horizons or ())} or {mdp.horizon}
            stream = written_to(
                stack.enter_context(atomic_write(table)), stream, wanted, relative, with_q
            )
        stack.enter_context(quietly())  # The exact solver reruns users' code.
        for stage in stream:
            if shown and stage.horizon <= shown[-1]:
                for state, rows in zip(asked, earlier, strict=True):
                    rows.append({"horizon": stage.horizon, **_answer(stage, state, solver)})

    results = [
        {"state": mdp.states[state], **_answer(stage, state, solver), "q": _q(stage, state)}
        for state in asked
    ]
    if shown:
        results = [{**each, "stages": rows} for each, rows in zip(results, earlier, strict=True)]
    if lower:
        _add_bracket(results, asked, next(run(lower, [mdp.horizon])), stage)
    report = {
        "solver": solver,
        "state_count": len(mdp.states),
        "horizon": json_horizon(mdp.horizon),
        "truncation": "capped" if cap else truncation_of(job, mdp),
        "objective": "maximize" if mdp.maximize else "minimize",
        "discount": float(stage.discount),
        "stopped_at": stage.stopped_at,
        "error_bound": _bound(stage.error_bound),
        "results": results,
    }
    wide = None
    if job.within:
        from mdpbuild.cli.solve_cut import solve_wider

        with quietly():
            wide = solve_wider(InBox(job, mdp), states, report)
    if plot:
        save_figure(draw_stage(stage, axes) if wide is None else wide.draw(stage, axes), plot)
    if show_policy:
        from mdpbuild.showing.runs import policy_lines

        report["policy"] = policy_lines(stage, axes)
        if wide and (lines := wide.policy_lines(stage, axes)) != report["policy"]:
            report["wider_policy"] = lines
    if as_json:
        print_json(shown_json(report))
    else:
        print_report(job, report, list_stages=not (table and horizons), with_q=with_q and not table)


def _open(
    job: Job, states: Sequence[str], cap: int | None, solver: str
) -> "tuple[MDP | None, MDP]":
    """The lower model if there is a cap, and the model to report on."""
    from mdpbuild.jobs.building import build_job
    from mdpbuild.offloading.truncation import build_capped, start_rows, state_rows

    require_scenario(job, "--cap", cap)
    if cap is None or not isinstance(family := job.family, ScenarioFamily):
        return None, build_job(job, states, solver)
    scenario = job.parameters
    starts = start_rows(scenario, state_rows(scenario, states), family.box, solver, cap)
    lower, upper = build_capped(scenario, cap, starts)
    discount = job.model.discount
    return replace(lower, discount=discount), replace(upper, discount=discount)


def _answer(stage: "Stage", state: int, solver: str) -> Result:
    total, average = stage.total(state), stage.average(state)
    optimal = stage.optimal_actions(state)
    answer = {
        "value": None if total is None else float(total),
        "average": None if average is None else float(average),
        "action": optimal[0],
        "optimal_actions": optimal,
    }
    if clock := stage.mdp.clock:
        answer["horizon"] = clock.stages_left.item(state)
    if total is None:
        answer["relative_value"] = float(stage.relative_values[state])
        answer["reason"] = stage.reason(state)
    if SOLVERS[solver].exact:
        figure = average if total is None else total
        answer["fraction"] = fraction_text(figure) if isinstance(figure, Fraction) else None
    if not isinstance(stage.horizon, int):
        low, high = map(float, stage.bounds(state))
        answer["lower"], answer["upper"] = (
            (low, high) if low == high else (_bound(low), _bound(high))
        )
    return answer


def _q(stage: "Stage", state: int) -> Result:
    return {label_text(action): float(value) for action, value in stage.q(state).items()}


def _bound(bound: float) -> float | None:
    """An infinite bound is none."""
    return bound if math.isfinite(bound) else None


def _add_bracket(results: list[Result], asked: list[int], lower: "Stage", upper: "Stage") -> None:
    for result, state in zip(results, asked, strict=True):
        result.update(lower=float(lower.bounds(state)[0]), upper=float(upper.bounds(state)[1]))
    widest = max(results, key=lambda each: (each["upper"] - each["lower"]) / (each["upper"] or 1))
    if widest["upper"] - widest["lower"] > _WIDE * widest["upper"]:
        bounds = f"[{number(widest['lower'], 6)}, {number(widest['upper'], 6)}]"
        warn(f"the bounds {bounds} are wide. A larger --cap narrows them.")
