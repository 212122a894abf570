"""`mdpbuild info`."""

from typing import Any

import click

from mdpbuild._support.text import columns
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.source import SOURCE_HELP, require_scenario, scenario_of, source_argument
from mdpbuild.limits import count, current_limits, fits_memory, gigabytes
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS


@click.command(
    cls=Command,
    short_help="Show a model's size and the memory it needs.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild info examples/machine.py:make",
    ],
)
@source_argument(goals=False)
@options.states
@options.box
@options.cap
@options.as_json
@options.limits
def info(
    problem: Problem, states: tuple[str, ...], box: int | None, cap: int | None, as_json: bool
) -> None:
    """Show the size of SOURCE, and the memory that each solver needs.

    For an offloading scenario these are upper bounds, found without building the matrices.
    """
    from mdpbuild.offloading.state_space import size_bound
    from mdpbuild.offloading.truncation import state_rows
    from mdpbuild.problems.building import build_problem
    from mdpbuild.truncation.optimum import grown

    require_scenario(problem, "--cap", cap)
    require_scenario(problem, "--box", box)
    scenario = None if problem.within or problem.grow else scenario_of(problem)
    if scenario:
        size = size_bound(scenario, state_rows(scenario, states), cap, box or 0)
        nonzeros = size.nonzeros
    else:
        with quietly():
            mdp = build_problem(grown(problem, states), states)
        size = mdp.size
        nonzeros = mdp.size.nonzeros
        if mdp.events and fits_memory(size.memory("flat")):
            nonzeros = mdp.flatten().matrix.nnz
    memory = {solver: size.memory(solver) for solver in SOLVERS}
    report: dict[str, Any] = {
        "upper_bounds": scenario is not None,
        "state_count": size.states,
        "pair_count": size.pairs,
        "nonzero_count": nonzeros,
        "max_actions": size.actions,
        "memory_bytes": memory,
    }
    if as_json:
        print_json(report)
        return
    click.echo(f"{problem}\nUpper bounds:\n" if scenario else f"{problem}\n")
    rows = [
        ["states", count(size.states), ""],
        ["state-action pairs", count(size.pairs), ""],
        ["flat non-zeros", count(nonzeros), ""],
        ["most actions in a state", count(size.actions), ""],
    ]
    too_much = f"past the limit of {current_limits().max_memory:g} GB"
    for solver, needed in memory.items():
        rows.append(
            [f"memory, {solver}", gigabytes(needed), "" if fits_memory(needed) else too_much]
        )
    click.echo(columns(rows, right=[1]))
