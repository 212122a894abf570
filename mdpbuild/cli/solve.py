"""`mdpbuild solve`."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import click

from mdpbuild._support.files import atomic_write, require_distinct
from mdpbuild._support.numerals import fraction_text
from mdpbuild._support.text import columns, number
from mdpbuild.cli import options
from mdpbuild.cli.rendering import json_horizon, print_json, quietly, stop_line
from mdpbuild.cli.source import SOURCE_HELP, require_scenario, scenario_of, source_argument
from mdpbuild.errors import InputError, warn
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.points import Point
from mdpbuild.solvers.table import SOLVERS
from mdpbuild.sources import to_point

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.solvers.stage import Stage

_SHOWN_STAGES = 100
_WIDE = 0.05

Result = dict[str, Any]


@click.command(epilog=SOURCE_HELP)
@source_argument()
@options.states
@options.box
@click.option("--cap", type=click.IntRange(1), metavar="K", help="Keep at most K tasks: bounds.")
@click.option("--solver", type=options.SOLVER, default="toolbox", show_default=True)
@options.early_stop
@click.option("--table", callback=options.writable, metavar="OUT.csv", help="Write every state.")
@options.horizons
@options.as_json
@options.limits
def solve(
    point: Point,
    states: tuple[str, ...],
    box: int | None,
    cap: int | None,
    solver: str,
    early_stop: bool,
    table: str | None,
    horizons: list[int] | None,
    as_json: bool,
) -> None:
    """Solve SOURCE by backward induction, for the start state or the given ones."""
    from mdpbuild.solvers.induction import require_reachable
    from mdpbuild.solvers.stream import stages
    from mdpbuild.solvers.tables import written_to

    require_distinct([table], point.family.files)
    with quietly():
        require_reachable(point.require_horizon(), early_stop)
        lower, mdp = _open(to_point(point, box=box), states, cap, solver)
    assert mdp.horizon is not None
    if horizons and horizons[-1] > mdp.horizon:
        raise InputError(f"--horizons has {horizons[-1]}, past the horizon of {mdp.horizon}")
    shown = horizons or []
    if not (scenario_of(point) or horizons) and mdp.horizon <= _SHOWN_STAGES:
        shown = list(range(1, int(mdp.horizon) + 1))

    asked = [point.position(mdp, state) for state in states] or [mdp.starts[0]]
    run = partial(stages, solver=solver, early_stop=early_stop)
    earlier: list[list[Result]] = [[] for _ in asked]
    with ExitStack() as stack:
        stream = run(mdp, sorted({*shown, mdp.horizon}))
        if table:
            wanted = {*(horizons or ())} or {mdp.horizon}
            stream = written_to(stack.enter_context(atomic_write(table)), stream, wanted)
        stack.enter_context(quietly())  # The exact solver reruns users' code.
        for stage in stream:
            if shown and stage.horizon <= shown[-1]:
                for state, rows in zip(asked, earlier, strict=True):
                    rows.append({"horizon": stage.horizon, **_answer(stage, state, solver)})

    results = [{"state": mdp.states[state], **_answer(stage, state, solver)} for state in asked]
    if shown:
        results = [{**each, "stages": rows} for each, rows in zip(results, earlier, strict=True)]
    if lower:
        _add_bracket(results, asked, next(run(lower, [mdp.horizon])), stage)
    report = {
        "solver": solver,
        "state_count": len(mdp.states),
        "horizon": json_horizon(mdp.horizon),
        "truncation": "closed" if cap is None else "capped",
        "objective": "maximize" if mdp.maximize else "minimize",
        "discount": float(stage.discount),
        "stopped_at": stage.stopped_at,
        "error_bound": stage.error_bound,
        "results": results,
    }
    if as_json:
        print_json(report)
    else:
        _print(point, report, list_stages=not (table and horizons))


def _open(
    point: Point, states: Sequence[str], cap: int | None, solver: str
) -> "tuple[MDP | None, MDP]":
    """The lower model if there is a cap, and the model to report on."""
    from mdpbuild.offloading.truncation import build_capped, start_rows, state_rows

    require_scenario(point, "--cap", cap)
    if cap is None or not isinstance(family := point.family, ScenarioFamily):
        return None, point.open(states, solver)
    scenario = point.parameters
    starts = start_rows(scenario, state_rows(scenario, states), family.box, solver, cap)
    lower, upper = build_capped(scenario, cap, starts)
    discount = point.model.discount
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
    if SOLVERS[solver].exact:
        answer["fraction"] = fraction_text(total) if isinstance(total, Fraction) else None
    if not isinstance(stage.horizon, int):
        answer["lower"], answer["upper"] = map(float, stage.bounds(state))
    return answer


def _add_bracket(results: list[Result], asked: list[int], lower: "Stage", upper: "Stage") -> None:
    for result, state in zip(results, asked, strict=True):
        result.update(lower=float(lower.bounds(state)[0]), upper=float(upper.bounds(state)[1]))
    widest = max(results, key=lambda each: (each["upper"] - each["lower"]) / (each["upper"] or 1))
    if widest["upper"] - widest["lower"] > _WIDE * widest["upper"]:
        bounds = f"[{number(widest['lower'], 6)}, {number(widest['upper'], 6)}]"
        warn(f"the bounds {bounds} are wide. A larger --cap narrows them.")


def _print(point: Point, report: Result, list_stages: bool) -> None:
    from mdpbuild.matrices.labels import label_text

    goal = "greatest reward" if report["objective"] == "maximize" else "least cost"
    discount = f", discount {report['discount']:g}" if report["discount"] != 1 else ""
    click.echo(point)
    click.echo(
        f"{report['state_count']:,} states ({report['truncation']}), horizon {report['horizon']}"
        f"{discount}, {goal}, {report['solver']} solver"
    )
    if report["stopped_at"]:
        click.echo(stop_line(report["stopped_at"], report["error_bound"]))
    results = report["results"]
    figures = [key for key in ("value", "average", "lower", "upper") if key in results[0]]
    rows = [["state", *figures, "optimal actions"]]
    for result in results:
        numbers = [number(result[key]) for key in figures]
        rows.append([label_text(result["state"]), *numbers, _actions(result)])
    click.echo("\n" + columns(rows, right=range(1, len(figures) + 1)))
    for result in results:
        name = label_text(result["state"])
        if fraction := result.get("fraction"):
            long = f"a fraction of {len(fraction):,} characters, which --json prints"
            click.echo(
                f"\nThe value of {name} is exactly {long if len(fraction) > 200 else fraction}."
            )
        if list_stages and "stages" in result:
            rows = [["stages to go", "value", "optimal actions"]]
            for each in reversed(result["stages"]):
                rows.append([each["horizon"], number(each["value"]), _actions(each)])
            click.echo(f"\nState {name}, stage by stage:\n{columns(rows, right=[0, 1])}")


def _actions(result: Result) -> str:
    """The optimal actions, with runs of numbers shortened to `3..9`."""
    from mdpbuild.matrices.labels import label_text

    actions = result["optimal_actions"]
    if not all(isinstance(action, int) for action in actions):
        return ", ".join(map(label_text, actions))
    runs = [[a for _, a in run] for _, run in groupby(enumerate(actions), lambda p: p[1] - p[0])]
    return ", ".join(f"{r[0]}..{r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)
