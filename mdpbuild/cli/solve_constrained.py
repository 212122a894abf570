"""`mdpbuild solve --subject-to`."""

import csv
import math
from typing import IO, Any

import click

from mdpbuild._support.files import atomic_write, require_distinct, spreadsheet_text
from mdpbuild._support.text import columns, number, plural
from mdpbuild.cli.rendering import json_horizon, print_json, quietly, truncation_of
from mdpbuild.cli.solve_text import Result, about_the_cut, heading
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import label_text, shown_json
from mdpbuild.policies.evaluation import optimal_trial
from mdpbuild.policies.problem import Problem

_SHOWN_LOTS = 12


def solve_constrained(
    job: Job, state: str | None, solver: str, table: str | None, as_json: bool
) -> None:
    require_distinct([table], job.family.files)
    with quietly():
        trial, evaluation = optimal_trial(job, state, solver)
    problem = trial.problem
    found, mdp, job = problem.constrained, problem.mdp, problem.job
    first = found.probabilities(problem.start, problem.horizon)
    result: Result = {
        "state": problem.state,
        "value": found.expected.total,
        "average": found.expected.average,
    }
    result |= {"action": max(first, key=first.__getitem__), "optimal_actions": [*first]}
    report: Result = {
        "solver": solver,
        "state_count": len(mdp.states),
        "horizon": json_horizon(problem.horizon),
        "truncation": truncation_of(job, mdp),
        "objective": "maximize" if mdp.maximize else "minimize",
        "discount": float(mdp.discount),
        "results": [result],
        "constraints": [
            {"name": each.name, "bound": each.bound, "value": count, "price": price}
            for each, count, price in zip(
                found.constraints, found.counts, found.prices, strict=True
            )
        ],
        "randomised": [
            {
                "state": mdp.states[at],
                "horizon": json_horizon(left),
                "probabilities": found.probabilities(at, left),
            }
            for at, left in found.lots()
        ],
    }
    if job.within:
        report["within"], result["wider"] = evaluation.within, evaluation.wider
    if table:
        with atomic_write(table) as stream:
            _write_policy(stream, problem)
    if as_json:
        print_json(shown_json(report))
    else:
        _print(problem, report)


def _write_policy(stream: IO[str], problem: Problem) -> None:
    """A row for each action that may be taken, which `evaluate` and `check` read back."""
    states, job, writer = problem.mdp.states, problem.job, csv.writer(stream, lineterminator="\n")
    writer.writerow([*map(spreadsheet_text, states.columns), "horizon", "action", "probability"])
    for at, state in enumerate(states):
        last = job.horizon_from(state)
        cells = (
            [spreadsheet_text(label_text(each)) for each in states.cells(state)]
            if states.variables
            else [spreadsheet_text(label_text(state))]
        )
        for horizon in [last] if job.dial or last == math.inf else range(1, int(last) + 1):
            for action, chance in problem.constrained.probabilities(at, horizon or 1).items():
                writer.writerow([*cells, horizon, spreadsheet_text(label_text(action)), chance])


def _print(problem: Problem, report: Result) -> None:
    job, (result,) = problem.job, report["results"]
    lines = [str(job), heading(job, report), about_the_cut(job, {"wider_box": None, **report})]
    figures = [key for key in ("value", "average", "wider") if key in result]
    rows: list[list[Any]] = [
        ["state", *figures],
        [label_text(result["state"]), *(number(result[key]) for key in figures)],
    ]
    limits = [["constraint", "count", "price"]]
    for each, found in zip(problem.constraints, report["constraints"], strict=True):
        limits.append([str(each), number(found["value"], 9), number(found["price"], 9)])
    parts = [
        "\n".join(filter(None, lines)),
        columns(rows, right=[1, 2, 3]),
        columns(limits, right=[1, 2]),
    ]
    parts[-1] += "\nA price is what one more unit of slack is worth."
    if lots := report["randomised"]:
        rows = [["state", "horizon", "probabilities"]]
        for each in lots[:_SHOWN_LOTS]:
            chances = (f"{label_text(a)} {number(p, 6)}" for a, p in each["probabilities"].items())
            rows.append([label_text(each["state"]), each["horizon"], ", ".join(chances)])
        more = f"\nand {len(lots) - _SHOWN_LOTS:,} more, which --json lists" * (
            len(lots) > _SHOWN_LOTS
        )
        parts.append(
            f"The policy draws lots in {plural(len(lots), 'place')}:\n{columns(rows)}{more}"
        )
    click.echo("\n\n".join(parts if lots else [*parts, "The policy draws no lots."]))
