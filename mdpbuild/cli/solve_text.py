"""What `mdpbuild solve` prints for people."""

import math
from itertools import groupby
from typing import Any

import click

from mdpbuild._support.text import columns, number
from mdpbuild.cli.rendering import stop_line
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import label_text

Result = dict[str, Any]

_FIGURES = ("horizon", "value", "average", "relative_value", "lower", "upper", "wider")
_KINDS = {"closed": "all that the model reaches"}
_LONGEST_FRACTION = 200


def print_report(job: Job, report: Result, list_stages: bool, with_q: bool) -> None:
    click.echo(f"{job}\n{heading(job, report)}")
    if report["horizon"] == "inf":
        click.echo(_certainty(report["error_bound"]))
    elif report["stopped_at"]:
        click.echo(stop_line(report["stopped_at"], report["error_bound"]))
    if note := about_the_cut(job, report):
        click.echo(note)
    results = report["results"]
    figures = [key for key in _FIGURES if any(key in result for result in results)]
    rows = [["state", *(key.replace("_", " ") for key in figures), "optimal actions"]]
    for result in results:
        numbers = [number(result.get(key)) for key in figures]
        rows.append([label_text(result["state"]), *numbers, _actions(result)])
    click.echo("\n" + columns(rows, right=range(1, len(figures) + 1)))
    for result in results:
        _print_details(result, list_stages, with_q)
    if "policy" in report:
        click.echo(
            "\nThe optimal policy, as states and then their action:\n" + "\n".join(report["policy"])
        )
    if "wider_policy" in report:
        click.echo("\nThe cut bends it. On the wider box, the same states have:")
        click.echo("\n".join(report["wider_policy"]))


def heading(job: Job, report: Result) -> str:
    is_greatest = report["objective"] == "maximize"
    aim = "greatest reward" if is_greatest else "least cost"
    if job.probability:
        aim = f"{'greatest' if is_greatest else 'least'} chance"
    if job.goal:
        aim += f" {'of reaching' if job.probability else 'until'} {job.goal_text}"
    discount = f", discount {report['discount']:.16g}" if report["discount"] != 1 else ""
    kind = _KINDS.get(report["truncation"], report["truncation"])
    return (
        f"{report['state_count']:,} states ({kind}), horizon {report['horizon']}"
        f"{discount}, {aim}, {report['solver']} solver"
    )


def about_the_cut(job: Job, report: Result) -> str:
    if report["truncation"] == "depth":
        return (
            "The model keeps growing or is too large, so only what the horizon can reach was "
            "built. That loses nothing."
        )
    if report["truncation"] != "within":
        return ""
    text = f"The model was cut to {job.within}, and no bound covers that."
    if report["wider_box"]:
        box = " ".join(f"{name}={low}:{high}" for name, (low, high) in report["wider_box"].items())
        limited = ", which is as wide as the limits allow" * report["wider_is_limited"]
        text += f' The column "wider" is for {box}{limited}.'
    return text


def _certainty(error: float | None) -> str:
    if error is None or math.isinf(error):
        return "No bound on the error could be certified."
    if not error:
        return "The result is exact for these states."
    return f"For these states, the error is certified to be at most {error:.1e}."


def _print_details(result: Result, list_stages: bool, with_q: bool) -> None:
    name = label_text(result["state"])
    if reason := result.get("reason"):
        click.echo(f"\nState {name} has no total: {reason}.")
    if fraction := result.get("fraction"):
        if len(fraction) > _LONGEST_FRACTION:
            fraction = f"a fraction of {len(fraction):,} characters, which --json prints"
        click.echo(f"\nThe {'average' if reason else 'value'} of {name} is exactly {fraction}.")
    if with_q:
        rows = [["action", "its relative value" if reason else "its value"]]
        rows += [[label_text(action), number(value)] for action, value in result["q"].items()]
        click.echo(f"\nState {name}, action by action:\n{columns(rows, right=[1])}")
    if list_stages and "stages" in result:
        rows = [["stages to go", "value", "optimal actions"]]
        for each in reversed(result["stages"]):
            rows.append([each["horizon"], number(each["value"]), _actions(each)])
        click.echo(f"\nState {name}, stage by stage:\n{columns(rows, right=[0, 1])}")


def _actions(result: Result) -> str:
    """The optimal actions, with runs of numbers shortened to `3..9`."""
    actions = result["optimal_actions"]
    if not all(isinstance(action, int) for action in actions):
        return ", ".join(map(label_text, actions))
    runs = [[a for _, a in run] for _, run in groupby(enumerate(actions), lambda p: p[1] - p[0])]
    return ", ".join(f"{r[0]}..{r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)
