"""`mdpvalidate lean`."""

from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.numerals import json_horizon
from mdpbuild._support.text import columns, number, plural
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import print_json, stop_line
from mdpbuild.offloading.scenario import to_state
from mdpbuild.offloading.settings import make_scenario

if TYPE_CHECKING:
    from mdpvalidate.offloading.lean.solution import Explanation

_SHOWN_COSTS = 15


@click.command(
    cls=Command,
    short_help="Run the offloading paper's lean-state solver.",
    epilog="SCENARIO is a TOML or JSON file, or a preset such as fig5.",
    examples=[
        "mdpvalidate lean fig5 --state 0,3,4,0,5",
    ],
)
@click.argument("source", metavar="SCENARIO")
@options.overrides
@options.states
@options.early_stop
@options.as_json
@options.limits
def lean(
    source: str,
    overrides: list[tuple[str, str]],
    states: tuple[str, ...],
    early_stop: bool,
    as_json: bool,
) -> None:
    """Solve an offloading scenario with the paper's lean-state solver (Algorithm II).

    It explains the decision in each --state, which may hold any number of tasks.
    """
    scenario = make_scenario(source, overrides)
    asked = [to_state(scenario, state) for state in states] or [(0,) * scenario.max_deadline]
    solution = mdpvalidate.solve_lean(scenario, early_stop=early_stop)
    answers = [solution.explain(state) for state in asked]
    stopped_at = max((answer.stopped_at or 0 for answer in answers), default=0) or None
    error_bound = max(answer.error_bound for answer in answers)
    if as_json:
        print_json(
            {
                "solver": "lean",
                "state_count": solution.state_count,
                "horizon": json_horizon(scenario.horizon),
                "truncation": "closed",
                "objective": "minimize",
                "discount": 1.0,
                "stopped_at": stopped_at,
                "error_bound": error_bound,
                "results": [_result(answer) for answer in answers],
            }
        )
        return
    click.echo(f"{source}: {scenario}\n{plural(solution.state_count, 'lean state')}")
    if stopped_at:
        click.echo(stop_line(stopped_at, error_bound))
    for answer in answers:
        click.echo("\n" + _explanation(answer))


def _result(answer: "Explanation") -> dict[str, Any]:
    result = {
        "state": answer.state,
        "value": answer.value,
        "average": answer.average,
        "action": answer.optimal_ranges[0][0],
        "optimal_ranges": answer.optimal_ranges,
        "reduced": answer.reduced,
        "lean": answer.lean,
        "excess": answer.excess,
    }
    if answer.average_bounds:
        result["lower"], result["upper"] = answer.average_bounds
    return result


def _explanation(answer: "Explanation") -> str:
    from mdpbuild.matrices.labels import label_text

    ranges = answer.optimal_ranges
    by_algorithm = answer.excess + answer.reduced_action
    decision = ranges[0][0]
    steps = f"L_g + L_r = {answer.excess} + {answer.reduced_action}"
    explained = f"{steps} = {decision}"
    if decision != by_algorithm:
        explained = f"{decision}, the smallest optimal L. Algorithm II's {steps} ties with it"
    facts = [
        ["state", label_text(answer.state)],
        ["reduced state", f"{label_text(answer.reduced)}, after offloading the excess tasks"],
        ["lean state", label_text(answer.lean)],
        ["decision", explained],
        ["optimal actions", ", ".join(f"{a}..{b}" if a < b else str(a) for a, b in ranges)],
        ["value", number(answer.value)],
        ["average", number(answer.average)],
    ]
    nearest = sorted(answer.costs, key=lambda choice: abs(choice - decision))[:_SHOWN_COSTS]
    heading = "F(s, L)" if answer.value is not None else "F(s, L) - min F"
    rows = [["L", heading, ""]]
    last = -1
    for choice in sorted({0, *nearest, max(answer.costs)}):
        if choice > last + 1:
            rows.append(["...", "", ""])
        optimal = any(first <= choice <= final for first, final in ranges)
        rows.append([str(choice), number(answer.costs[choice]), "optimal" if optimal else ""])
        last = choice
    return f"{columns(facts)}\n\n{columns(rows, right=[0, 1])}"
