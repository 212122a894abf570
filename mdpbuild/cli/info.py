"""`mdpbuild info`."""

from typing import Any

import click

from mdpbuild._support.text import columns
from mdpbuild.cli import options
from mdpbuild.cli.rendering import print_json
from mdpbuild.cli.source import Source, source_argument
from mdpbuild.limits import count, current_limits, fits_memory, gigabytes


@click.command()
@source_argument
@click.option("--cap", type=click.IntRange(1), metavar="K", help="Keep at most K tasks.")
@options.as_json
@options.limits
def info(source: Source, cap: int | None, as_json: bool) -> None:
    """Show the size of SOURCE, and the memory that each solver needs.

    For a scenario these are upper bounds, found without building it.
    """
    from mdpbuild.offloading.state_space import size_bound
    from mdpbuild.offloading.truncation import state_rows

    source.require_scenario_for("--cap", cap)
    if scenario := source.scenario:
        size = size_bound(scenario, state_rows(scenario, source.states), cap, source.box or 0)
        nonzeros = size.nonzeros
    else:
        mdp = source.open("native")
        size, nonzeros = mdp.size, mdp.size.nonzeros
        if mdp.events and fits_memory(size.memory("flat")):
            nonzeros = mdp.flatten().matrix.nnz
    memory = {solver: size.memory(solver) for solver in map(str, options.SOLVER.choices)}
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
    click.echo(f"{source.name}: {scenario}\nUpper bounds:\n" if scenario else f"{source.name}\n")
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
