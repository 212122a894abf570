"""`mdpbuild evaluate`."""

import functools
import re
from typing import Any

import click

from mdpbuild._support.files import TypedPath
from mdpbuild.cli import options
from mdpbuild.cli.evaluate_text import print_evaluations
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.problems.problem import Problem

_OUR_POLICY = re.compile(
    r"(.*=)?(optimal|random|never|on.the.spot|expiry.driven|threshold(:\d+)?|always:.*)",
    re.IGNORECASE,
)


class PolicyCommand(Command):
    """A command whose `--policy` takes all the words that follow it, which click cannot do.

    If no other word is left to be SOURCE, it is the last of them that is not one of our policies.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        further = _further_policies(args)
        found, _, _ = self.make_parser(ctx).parse_args(_with_flags(args, further))
        if not isinstance(found.get("name"), str):
            sources = [place for place in further if not _OUR_POLICY.fullmatch(args[place])]
            further = [place for place in further if place not in sources[-1:]]
        return super().parse_args(ctx, _with_flags(args, further))


def _further_policies(args: list[str]) -> list[int]:
    """The places of the words that follow a `--policy NAME`, up to the next option."""
    places = []
    is_in_list = False
    for place, word in enumerate(args):
        if place and args[place - 1] == "--policy":
            is_in_list = True
        elif word.startswith("-"):
            is_in_list = word.startswith("--policy=")
        elif is_in_list:
            places.append(place)
    return places


def _with_flags(args: list[str], places: list[int]) -> list[str]:
    return [f"--policy={word}" if place in places else word for place, word in enumerate(args)]


def source_and_policies(command: options.Command) -> options.Command:
    """Add SOURCE with its options, `--policy`, `--tune` and `--state`.

    The command's class must be `PolicyCommand`. Words after SOURCE are policies too.
    """
    decorators = [
        source_argument(limited=True),
        click.argument("more", nargs=-1, metavar="", type=TypedPath),
        click.option(
            "--policy",
            "policies",
            multiple=True,
            type=TypedPath,
            metavar="NAME...",
            help="The policies to evaluate: optimal, random, always:ACTION, a function as "
            "file.py:name, or the file of a table. An offloading scenario also has threshold, "
            "threshold:B, on-the-spot, expiry-driven and never. Write LABEL=NAME to give a policy "
            "a label. Repeatable.",
        ),
        options.tune,
        click.option(
            "--state",
            multiple=True,
            metavar="S",
            help="Start in this state, such as 0,0,1, and not in the model's own.",
        ),
    ]

    @functools.wraps(command)
    def gathered(policies: Any, more: Any, state: Any, **arguments: Any) -> Any:
        if len(state) > 1:
            raise InputError("--state is the one state to start from, so give it once")
        return command(policies=[*policies, *more], state=state[0] if state else None, **arguments)

    return options.with_options(gathered, decorators)


@click.command(
    cls=PolicyCommand,
    short_help="Compare policies with the optimal one.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild evaluate examples/admission.py:make --policy optimal "
        "examples/admission.py:selfish",
    ],
    homes={"--seed": "Options"},
)
@source_and_policies
@click.option(
    "--reach",
    metavar="LABEL",
    help="Also give the probability of reaching the states with this label, and the expected time.",
)
@click.option("--stationary", is_flag=True, help="Also give the stationary distribution.")
@click.option(
    "--simulate",
    "runs",
    metavar="RUNS",
    help="Also estimate each value from this many simulated runs.",
)
@click.option(
    "--no-build",
    "build",
    flag_value=False,
    default=True,
    help="Only simulate, for a model that is too large to build.",
)
@click.option(
    "--seed", default="0", metavar="S", show_default=True, help="The random seed for --simulate."
)
@options.as_json
@options.limits
def evaluate(
    problem: Problem,
    policies: list[str],
    tune: list[tuple[str, str]],
    state: str | None,
    reach: str | None,
    stationary: bool,
    runs: str | None,
    build: bool,
    seed: str,
    as_json: bool,
) -> None:
    """Compute the exact cost or reward of policies on SOURCE, and their gaps to the optimum.

    Without --policy, it compares the optimal policy with the random one or, for an offloading
    scenario, with every baseline.
    """
    from mdpbuild.policies.evaluation import evaluate_each
    from mdpbuild.policies.unbuilt import simulate_each

    if stationary and not build:
        raise InputError("--stationary needs the built model, so it does not go with --no-build")
    if not build:
        refuse_beside("--no-build", {"--tune": tune, "--reach": reach})
    by_start = []
    with quietly():
        for start in problem.separate_starts() if state is None else [state]:
            if build:
                found = evaluate_each(problem, start, policies, runs, seed, tune, reach)
            else:
                found = simulate_each(problem, start, policies or ["random"], runs, seed)
            reports = [each.to_dict(stationary) for each in found]
            by_start.append({**reports[0], "results": [each["results"][0] for each in reports]})
    if as_json:
        print_json(_as_one_report(by_start))
        return
    for number, report in enumerate(by_start):
        if number:
            click.echo()
        print_evaluations(problem, report)


def _as_one_report(by_start: list[dict[str, Any]]) -> dict[str, Any]:
    """If there are several starts, each result names its own."""
    if len(by_start) == 1:
        return by_start[0]
    results = [
        {"state": each["state"], **result} for each in by_start for result in each["results"]
    ]
    return {**by_start[0], "results": results}
