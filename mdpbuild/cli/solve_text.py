"""What `mdpbuild solve` prints for people."""

import math
from itertools import groupby
from typing import Any

import click

from mdpbuild._support.text import columns, number, plural
from mdpbuild.cli.rendering import as_label, start_text, stop_line
from mdpbuild.pricing.constraints import constraints_of
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.truncation import box_text, evidence_text

Result = dict[str, Any]

_FIGURES = ("horizon", "value", "average", "relative_value", "lower", "upper", "wider")
_KINDS = {"closed": "all that the model reaches", "within": "in a box"}
_LONGEST_FRACTION = 200
_SHOWN_RANDOMISED = 12
_SHOWN_STARTS = 20


def print_report(
    problem: Problem, report: Result, list_stages: bool, with_q: bool, names_states: bool
) -> None:
    click.echo(f"{problem}\n{heading(problem, report)}")
    is_estimate = report.get("digits") is not None
    if report["horizon"] == "inf" and not is_estimate:
        click.echo(_certainty(report["error_bound"]))
    elif report["stopped_at"] and not is_estimate:
        click.echo(stop_line(report["stopped_at"], report["error_bound"]))
    if note := about_truncation(report):
        click.echo(note)
    results = report["results"]
    if not names_states:
        results = results[:_SHOWN_STARTS]
    figures = _figures_in(results)
    if is_estimate:  # The solver's bounds hold for the truncation alone.
        figures = [key for key in figures if key not in ("lower", "upper")]
    rows = [["state", *(key.replace("_", " ") for key in figures), "optimal actions"]]
    for result in results:
        numbers = [number(result.get(key)) for key in figures]
        rows.append([start_text(result["state"]), *numbers, _actions(result)])
    click.echo("\n" + columns(rows, right=range(1, len(figures) + 1)))
    if left_out := len(report["results"]) - len(results):
        click.echo(f"and {plural(left_out, 'more start state')}, which --json lists")
    for result in results:
        _print_details(result, list_stages, with_q)
    if "policy" in report:
        click.echo("\nThe optimal policy (each range of states is followed by its action):")
        click.echo("\n".join(report["policy"]))


def print_constrained(problem: Problem, report: Result) -> None:
    (result,) = report["results"]
    lines = [str(problem), heading(problem, report), about_truncation(report)]
    click.echo("\n".join(filter(None, lines)))
    figures = _figures_in([result])
    rows = [
        ["state", *figures],
        [start_text(result["state"]), *(number(result[k]) for k in figures)],
    ]
    click.echo("\n" + columns(rows, right=[1, 2, 3]))
    rows = [["constraint", "count", "price"]]
    for constraint, each in zip(constraints_of(problem), report["constraints"], strict=True):
        rows.append([str(constraint), number(each["value"], 9), number(each["price"], 9)])
    click.echo("\n" + columns(rows, right=[1, 2]))
    click.echo("The price is the rate at which the optimum improves as the bound is relaxed.\n")
    _print_randomised(report["randomised"])


def _print_randomised(places: list[Result]) -> None:
    if not places:
        click.echo("The policy does not randomise.")
        return
    rows = [["state", "horizon", "probabilities"]]
    for each in places[:_SHOWN_RANDOMISED]:
        chances = (f"{action} {number(p, 6)}" for action, p in each["probabilities"].items())
        rows.append([as_label(each["state"]), each["horizon"], ", ".join(chances)])
    states = {as_label(each["state"]) for each in places}
    click.echo(f"The policy randomises in {plural(len(states), 'state')}:\n{columns(rows)}")
    if len(places) > _SHOWN_RANDOMISED:
        click.echo(f"and {len(places) - _SHOWN_RANDOMISED:,} more rows, which --json lists")


def _figures_in(results: list[Result]) -> list[str]:
    """The figures that some result has. Where none has a total, the average leads."""
    figures = [key for key in _FIGURES if any(key in result for result in results)]
    if all(result["value"] is None for result in results):
        figures.remove("value")
    return figures


def heading(problem: Problem, report: Result) -> str:
    is_greatest = report["objective"] == "maximize"
    aim = "greatest reward" if is_greatest else "least cost"
    if problem.probability:
        aim = f"{'greatest' if is_greatest else 'least'} probability"
    if problem.goal:
        aim += f" {'of reaching' if problem.probability else 'until'} {problem.goal_text}"
    discount = f", discount {report['discount']:.16g}" if report["discount"] != 1 else ""
    kind = _KINDS.get(report["truncation"], report["truncation"])
    return (
        f"{report['state_count']:,} states ({kind}), horizon {report['horizon']}"
        f"{discount}, {aim}, {report['solver']} solver"
    )


def about_truncation(report: Result) -> str:
    if report["truncation"] == "depth":
        return (
            "The model is infinite or too large, so only the states that are reachable within "
            "the horizon were built. That does not change the answers."
        )
    if report["truncation"] != "within":
        return ""
    if "digits" in report:
        return evidence_text(report)
    text = f"These are the answers of the model as it is truncated to {box_text(report['within'])}."
    if report.get("wider_box"):
        text += f' The column "wider" is for {box_text(report["wider_box"])}'
        text += ", which is as wide as the limits allow." if report["wider_is_limited"] else "."
    return text


def _certainty(error: float | None) -> str:
    if error is None or math.isinf(error):
        return "No bound on the error could be certified."
    if not error:
        return "The result is exact for these states."
    return f"For these states, the error is certified to be at most {error:.1e}."


def _print_details(result: Result, list_stages: bool, with_q: bool) -> None:
    name = start_text(result["state"])
    place = start_text(result["state"], "state ")
    title = place[0].upper() + place[1:]
    if reason := result.get("reason"):
        click.echo(f"\nFrom {place}, {reason}.")
    if fraction := result.get("fraction"):
        if len(fraction) > _LONGEST_FRACTION:
            fraction = f"a fraction of {len(fraction):,} characters, which --json prints"
        click.echo(f"\nThe {'average' if reason else 'value'} of {name} is exactly {fraction}.")
    if with_q and result["state"] is not None:
        rows = [["action", "its relative value" if reason else "its value"]]
        rows += [[action, number(value)] for action, value in result["q"].items()]
        click.echo(f"\n{title}, action by action:\n{columns(rows, right=[1])}")
    if list_stages and "stages" in result:
        rows = [["horizon", "value", "optimal actions"]]
        for each in reversed(result["stages"]):
            rows.append([each["horizon"], number(each["value"]), _actions(each)])
        click.echo(f"\n{title}, at each horizon:\n{columns(rows, right=[0, 1])}")


def _actions(result: Result) -> str:
    """The optimal actions, with runs of numbers shortened to `3..9`."""
    actions = result["optimal_actions"]
    if not all(type(action) is int for action in actions):
        return ", ".join(map(as_label, actions))
    runs = [[a for _, a in run] for _, run in groupby(enumerate(actions), lambda p: p[1] - p[0])]
    return ", ".join(f"{r[0]}..{r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)
