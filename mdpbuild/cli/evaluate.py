"""`mdpbuild evaluate`."""

import functools
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from mdpbuild._support.text import columns, number
from mdpbuild.cli import options
from mdpbuild.cli.rendering import json_horizon, print_json
from mdpbuild.errors import InputError
from mdpbuild.offloading.settings import make_scenario

if TYPE_CHECKING:
    from mdpbuild.offloading.evaluation import Evaluation
    from mdpbuild.offloading.policies import Problem


def scenario_and_policies(command: options.Command) -> options.Command:
    """Add SCENARIO, `--policy`, `--set`, `--state`, `--horizon` and `--discount`.

    Words after SCENARIO are policies too, so that `--policy A B` names two.
    """
    decorators = [
        click.argument("name", metavar="SCENARIO"),
        click.argument("more", nargs=-1, metavar=""),
        click.option(
            "--policy",
            "policies",
            multiple=True,
            metavar="NAME...",
            help="optimal, threshold (the best B), threshold:B, on-the-spot, expiry-driven, "
            "random, never, or file.py:name. Repeatable.",
        ),
        options.overrides,
        click.option("--state", multiple=True, metavar="S", help="The start, such as 0,0,1."),
        click.option("--horizon", metavar="T", help="Number of slots, or inf."),
        options.discount,
    ]

    @functools.wraps(command)
    def gathered(policies: Any, more: Any, state: Any, horizon: Any, **arguments: Any) -> Any:
        if horizon is not None:
            arguments["overrides"].append(("horizon", horizon))
        if len(state) > 1:
            raise InputError("--state is the one state to start from, so give it once")
        return command(policies=[*policies, *more], state=state[0] if state else None, **arguments)

    return options.with_options(gathered, decorators)


@click.command()
@scenario_and_policies
@click.option("--simulate", "runs", metavar="RUNS", help="Add a Monte Carlo estimate.")
@click.option("--seed", default="0", metavar="S", show_default=True, help="For --simulate.")
@options.as_json
@options.limits
def evaluate(
    name: str,
    policies: list[str],
    overrides: list[tuple[str, str]],
    state: str | None,
    discount: str | None,
    runs: str | None,
    seed: str,
    as_json: bool,
) -> None:
    """Compute what policies cost on SCENARIO, exactly.

    SCENARIO is a preset or a TOML or JSON file. Without --policy, the optimal policy is
    compared with every baseline.
    """
    from mdpbuild.offloading.evaluation import evaluate_each, make_problem
    from mdpbuild.offloading.policies import POLICIES, to_policy

    problem = make_problem(make_scenario(name, overrides), state, discount)
    chosen = [to_policy(each) for each in policies or POLICIES]
    with redirect_stdout(sys.stderr):
        results = evaluate_each(problem, chosen, runs, seed)
    if as_json:
        print_json(
            {
                "scenario": problem.scenario.to_dict(),
                "state": problem.start,
                "horizon": json_horizon(problem.scenario.horizon),
                "discount": problem.discount,
                "results": [asdict(result) for result in results],
            }
        )
        return
    _print_exact(name, problem, results)
    if runs is not None:
        _print_simulated(results)


def _label(result: "Evaluation") -> str:
    return f"threshold (B={result.threshold})" if result.policy == "threshold" else result.policy


def _print_exact(name: str, problem: "Problem", results: "list[Evaluation]") -> None:
    from mdpbuild.matrices.labels import label_text
    from mdpbuild.offloading.evaluation import COUNTERS

    endless = results[0].value is None
    start = label_text(problem.start) if any(problem.start) else "an empty queue"
    discount = f", discount {problem.discount:g}" if problem.discount != 1 else ""
    click.echo(f"{name}: {problem.scenario}")
    click.echo(f"Expected from {start}{discount}{', with tasks per slot' if endless else ''}\n")
    figures = ["average", "cost_per_task", "utilisation"]
    figures += [f"{counter}_per_slot" if endless else counter for counter in COUNTERS]
    rows = [["policy", "value", "average", "cost per task", "utilisation", *COUNTERS]]
    for result in results:
        numbers = [number(getattr(result, figure), 6) for figure in figures]
        rows.append([_label(result), number(result.value, 9), *numbers])
    click.echo(columns(rows, right=range(1, len(rows[0]))))


def _print_simulated(results: "list[Evaluation]") -> None:
    rows = [["policy", "mean", "low", "high", "holds the exact value"]]
    for result in results:
        estimate, exact = result.simulation, result.value
        assert estimate and exact is not None
        inside = estimate.low - 1e-9 * exact <= exact <= estimate.high + 1e-9 * exact
        numbers = [number(each, 6) for each in (estimate.mean, estimate.low, estimate.high)]
        rows.append([_label(result), *numbers, "yes" if inside else "no"])
    assert estimate
    click.echo(
        f"\nSimulated: {estimate.runs:,} runs, seed {estimate.seed}, "
        f"{estimate.confidence:.0%} confidence intervals\n\n{columns(rows, right=[1, 2, 3])}"
    )
