"""What `mdpbuild evaluate` prints for people."""

import math
from typing import Any

import click

from mdpbuild._support.text import columns, number
from mdpbuild.cli.rendering import as_label, start_text
from mdpbuild.cli.source import scenario_of
from mdpbuild.policies.results import Tuning
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.truncation import evidence_text
from mdpbuild.showing.tuning import tuning_text

Result = dict[str, Any]

_SHOWN_STATES = 20


def print_evaluations(problem: Problem, report: Result) -> None:
    results = report["results"]
    click.echo(problem)
    if report["truncation"] == "unbuilt":
        click.echo(f"{_heading(problem, report)}\nNothing was built, so there are only estimates.")
        return _print_simulated(results)
    if scenario_of(problem):
        _print_scenario(problem, report)
    else:
        _print_model(problem, report)
    if tuned := [result for result in results if result["tuned"]]:
        _print_tuned(tuned)
    if "reach" in results[0]:
        _print_reach(results)
    if "stationary" in results[0]:
        _print_shares(results)
    if simulated := [result for result in results if result["simulation"]]:
        _print_simulated(simulated)


def _label(result: Result) -> str:
    """A policy's name, with a scenario's threshold unless the name shows that already."""
    name = result["policy"]
    threshold = result.get("threshold")
    if threshold is None or name == f"threshold:{threshold}":
        return name
    return f"{name} (B={threshold})"


def _heading(problem: Problem, report: Result) -> str:
    subject = "Expected reward" if report["objective"] == "maximize" else "Expected cost"
    if problem.goal:
        goal = problem.goal_text
        if problem.probability:
            subject = f"Probability of reaching {goal}"
        else:
            subject += f" until {goal}"
    discount = f", discount {report['discount']:.16g}" if report["discount"] != 1 else ""
    return f"{subject} from {start_text(report['state'])}, horizon {report['horizon']}{discount}"


def _print_model(problem: Problem, report: Result) -> None:
    results = report["results"]
    click.echo(_heading(problem, report))
    if problem.probability:
        is_greatest = report["objective"] == "maximize"
        aim, other = ("greatest", "--minimize") if is_greatest else ("least", "--maximize")
        click.echo(
            f"Here optimal means the {aim} probability, whatever the costs or rewards. "
            f"{other} asks for the opposite."
        )
    if problem.as_cut and not problem.grow:
        click.echo(f"These are the answers of the model as it is truncated to {problem.within}.")
        click.echo('The column "wider" is for a wider box.')
    elif report["truncation"] == "within":
        least_sure = min(results, key=lambda result: result["digits"] or math.inf)
        click.echo(evidence_text(least_sure))
    if report["truncation"] == "depth":
        click.echo("Only the states that are reachable within the horizon were needed and built.")
    if results[0]["counters"] and any(result["value"] is None for result in results):
        click.echo("Where there is no value, the counts are long-run averages.")
    wider = ["wider"] if problem.as_cut else []
    rows = [["policy", "value", "average", "gap", "gap %", *wider, *results[0]["counters"]]]
    for result in results:
        counts = [number(count, 6) for count in result["counters"].values()]
        figures = [number(result[name], 9) for name in ("value", "average", "gap", *wider)]
        share = result["relative_gap"]
        percent = None if share is None else 100 * float(share)  # JSON has infinity as text.
        figures.insert(3, number(percent, 4))
        rows.append([result["policy"], *figures, *counts])
    click.echo("\n" + columns(_with_feasible(rows, results), right=range(1, len(rows[0]))))


def _print_scenario(problem: Problem, report: Result) -> None:
    results = report["results"]
    start = as_label(report["state"]) if any(report["state"]) else "an empty queue"
    discount = f", discount {report['discount']:.16g}" if report["discount"] != 1 else ""
    per_slot = ", with tasks per slot" if results[0]["value"] is None else ""
    click.echo(f"Expected from {start}{discount}{per_slot}\n")
    rows = [["policy", "value", "average", "cost per task", "utilisation", *results[0]["counters"]]]
    for result in results:
        figures = [result[name] for name in ("average", "cost_per_task", "utilisation")]
        numbers = [number(each, 6) for each in (*figures, *result["counters"].values())]
        rows.append([_label(result), number(result["value"], 9), *numbers])
    click.echo(columns(_with_feasible(rows, results), right=range(1, len(rows[0]))))


def _with_feasible(rows: list[list[Any]], results: list[Result]) -> list[list[Any]]:
    if "feasible" not in results[0]:
        return rows
    cells = ["feasible", *("yes" if each["feasible"] else "no" for each in results)]
    return [[*row, cell] for row, cell in zip(rows, cells, strict=True)]


def _print_tuned(results: list[Result]) -> None:
    click.echo()
    for result in results:
        click.echo(
            f"{result['policy']}: {tuning_text(result['tuned'], Tuning(**result['tuning']))}"
        )


def _print_reach(results: list[Result]) -> None:
    rows = [["policy", "probability", "expected time"]]
    for result in results:
        reach = result["reach"]
        rows.append([_label(result), number(reach["probability"], 9), number(reach["time"], 9)])
    click.echo(f"\nReaching {reach['label']}\n\n{columns(rows, right=[1, 2])}")


def _print_shares(results: list[Result]) -> None:
    shares = [
        {as_label(each["state"]): each["share"] for each in result["stationary"]}
        for result in results
    ]
    visited = list(dict.fromkeys(state for each in shares for state in each))
    usual = sorted(visited, key=lambda state: -max(each.get(state, 0) for each in shares))
    shown = set(usual[:_SHOWN_STATES])
    rows = [["state", *map(_label, results)]]
    for state in filter(shown.__contains__, visited):
        rows.append([state, *(number(each.get(state, 0), 6) for each in shares)])
    click.echo(f"\nLong-run share of each state\n\n{columns(rows, right=range(1, len(rows[0])))}")
    if hidden := len(visited) - len(shown):
        click.echo(f"{hidden:,} rarer states are left out here, and --json lists them.")


def _print_simulated(results: list[Result]) -> None:
    keys = ("mean", "low", "high")
    is_unbuilt = results[0]["simulation"]["difference"] is not None
    further = ["minus the first", "low", "high"] if is_unbuilt else ["contains the exact value"]
    rows = [["policy", *keys, *further]]
    for result in results:
        estimate = result["simulation"]
        rows.append([_label(result), *(number(estimate[key], 6) for key in keys)])
        if is_unbuilt:
            rows[-1] += [number(estimate["difference"][key], 6) for key in keys]
            continue
        exact = result["average"] if result["value"] is None else result["value"]
        margin = 1e-9 * abs(exact)  # If all runs are alike, the interval has no width.
        rows[-1].append(
            "yes" if estimate["low"] - margin <= exact <= estimate["high"] + margin else "no"
        )
    flush_right = range(1, 7 if is_unbuilt else 4)
    click.echo(
        f"\nSimulated: {estimate['runs']:,} runs, seed {estimate['seed']}, "
        f"{estimate['confidence']:.0%} confidence intervals\n\n{columns(rows, flush_right)}"
    )
