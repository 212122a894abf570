"""`mdpbuild solve`."""

from typing import Any

import click

from mdpbuild._support.files import atomic_write, require_distinct
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.solve_text import print_constrained, print_report
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.problems.problem import Problem


@click.command(
    cls=Command,
    short_help="Find the optimal values and policy.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild solve examples/machine.py:make --horizon inf --show-policy",
        "mdpbuild solve examples/machine.py:make --set price=4 --table values.csv",
    ],
)
@source_argument(limited=True)
@options.states
@options.box
@options.cap
@click.option(
    "--solver",
    type=options.SOLVER,
    default="toolbox",
    show_default=True,
    help=f"The solver: {options.SOLVER_HELP}",
)
@options.early_stop
@click.option(
    "--table",
    callback=options.writable,
    metavar="OUT.csv",
    help="Write each state's value and action as CSV.",
)
@click.option("--relative", is_flag=True, help="Put relative values in the table's value column.")
@click.option("--q", "with_q", is_flag=True, help="Show each action's Q-value, also in the table.")
@click.option(
    "--plot", callback=options.writable, metavar="OUT.png", help="Draw the policy and the values."
)
@click.option(
    "--show-policy",
    is_flag=True,
    help="Print the policy, as ranges of states that share an action.",
)
@click.option(
    "--axes", metavar="A,B", help="The state variables along which to draw or print the policy."
)
@options.horizons
@options.as_json
@options.limits
def solve(
    problem: Problem,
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
    """Find the optimal values and policy of SOURCE.

    It prints the value and the optimal actions of the start state, or of each --state. With an
    infinite horizon and no discount, it gives the long-run average.
    """
    from mdpbuild.api import default_horizons, solve

    if problem.subject_to:
        shapes = {"--relative": relative, "--q": with_q, "--plot": plot, "--axes": axes}
        refuse_beside("--subject-to", {**shapes, "--show-policy": show_policy})
    if relative and not table:
        raise InputError("--relative says what --table holds, so give that too")
    if axes and not (plot or show_policy):
        raise InputError("--axes says how --plot or --show-policy is laid out, so give one of them")
    if plot:
        from mdpbuild._support.plotting import require_picture_name, save_figure

        require_picture_name(plot)
    require_distinct([table, plot], problem.family.files)
    with quietly():  # Users' code may run again for as long as the solution is asked.
        shown = horizons or (None if problem.subject_to else default_horizons(problem))
        options: dict[str, Any] = {"states": states, "horizons": shown, "box": box, "cap": cap}
        solution: Any = solve(problem, solver=solver, early_stop=early_stop, **options)
        report = solution.to_dict(show_policy, axes) if show_policy else solution.to_dict()
        figure: Any = solution.plot(axes) if plot else None
        if with_q and not table and not problem.subject_to:
            solution.q(problem.start)  # It refuses if the values of the actions have not converged.
        if table:
            with atomic_write(table) as stream:
                layout = () if problem.subject_to else (relative, with_q, horizons)
                solution.write_table(stream, *layout)
        if plot:
            save_figure(figure, plot)
        is_listed = (table or plot or show_policy) and not problem.subject_to
        default_box = solution.default_box() if is_listed else None
    if as_json:
        print_json(report)
    elif problem.subject_to:
        print_constrained(problem, report)
    else:
        print_report(
            problem,
            report,
            list_stages=not (table and horizons),
            with_q=with_q and not table,
            names_states=bool(states),
        )
    if default_box and not as_json:
        click.echo(f"\nThe states within {default_box} are shown. Use --within for others.")
