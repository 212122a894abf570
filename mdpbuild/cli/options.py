"""Options that several commands take."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import click

from mdpbuild._support.files import TypedPath, require_writable
from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError
from mdpbuild.limits import DEFAULTS, require_stages, use_limits
from mdpbuild.solvers.registry import SOLVERS

Command = Callable[..., Any]

SOLVER = click.Choice(list(SOLVERS), case_sensitive=False)
SOLVER_HELP = "toolbox is pymdptoolbox, native is faster, and exact computes in fractions."


def _assignments(context: Any, option: Any, texts: tuple[str, ...]) -> list[tuple[str, str]]:
    pairs = []
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            form = "KEY=VALUE, such as mu=0.5"
            if "LOW:HIGH" in str(option.metavar):
                form = f"{option.metavar}, such as n=0:5"
            raise InputError(f"{option.opts[0]} {text}: write it as {form}")
        pairs.append((key.strip(), value.strip()))
    return pairs


def _horizons(context: Any, option: Any, text: str | None) -> list[int] | None:
    if text is None:
        return None
    horizons: set[int] = set()
    for part in text.replace(" ", "").split(","):
        first, _, last = part.partition(":")
        low = to_integer(first, "each of --horizons", 1)
        high = to_integer(last or first, "each of --horizons", 1)
        if high < low:
            raise InputError(f"--horizons {part}: a range goes from low to high")
        require_stages(high - low, f"--horizons {part} is too long a range")
        horizons.update(range(low, high + 1))
    return sorted(horizons)


def writable(context: Any, option: Any, path: str | None) -> str | None:
    """A callback for output paths, which refuses a bad one before any work is done."""
    if path is None:
        return None
    require_writable(path)
    return TypedPath(path)


def with_options(command: Command, decorators: Sequence[Callable[[Command], Command]]) -> Command:
    """Apply `decorators` as if they stood above `command` in this order."""
    for decorate in reversed(decorators):
        command = decorate(command)
    return command


def assignments(name: str, target: str, **settings: Any) -> Callable[[Command], Command]:
    """A repeatable KEY=VALUE option, which arrives as a list of pairs."""
    return click.option(name, target, multiple=True, callback=_assignments, **settings)


overrides = assignments(
    "--set", "overrides", metavar="KEY=VALUE", help="Set a parameter of the model. Repeatable."
)
vary = assignments(
    "--vary",
    "vary",
    metavar="KEY=VALUES",
    help="A parameter's values: a list such as price=1,2, or LOW:HIGH:STEP such as "
    "mu=0.1:0.9:0.1. Repeat it for a grid.",
)
tune = assignments(
    "--tune",
    "tune",
    metavar="KEY=VALUES",
    help="Find the best value of a policy's keyword parameter, as in level=10:25. Repeatable.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
states = click.option(
    "--state",
    "states",
    multiple=True,
    metavar="S",
    help="A state to include, such as 0,0,1. Repeatable.",
)
box = click.option(
    "--box",
    type=click.IntRange(0),
    metavar="M",
    help="Include every state with at most M tasks at each deadline.",
)
discount = click.option(
    "--discount", metavar="D", help="The discount factor per time step, from 0 to 1."
)
horizons = click.option(
    "--horizons",
    callback=_horizons,
    metavar="LIST",
    help="Show the answers at these horizons, such as 1,2,50 or 1:10.",
)
early_stop = click.option(
    "--no-early-stop",
    "early_stop",
    flag_value=False,
    default=True,
    help="Compute every time step, even once error bounds determine the remaining ones.",
)
cap = click.option(
    "--cap",
    type=click.IntRange(1),
    metavar="K",
    help="Truncate the queue at K tasks. Solving then gives a lower and an upper bound.",
)
jobs = click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="J",
    help="The number of processes to work in.  [default: one per core]",
)

_LIMIT_HELP = {
    "max_memory": ("GB", "Refuse a problem that is estimated to need more memory."),
    "max_states": ("N", "Stop enumerating a model at this many states."),
    "max_stages": ("N", "Give up after this many time steps."),
    "max_exact_work": ("N", "Refuse an exact solution if transitions x horizon^2 exceeds N."),
}


def limits(command: Command) -> Command:
    """Add the `--max-...` flags, and run the command under them."""

    @functools.wraps(command)
    def limited(**arguments: Any) -> Any:
        with use_limits(**{name: arguments.pop(name) for name in _LIMIT_HELP}):
            return command(**arguments)

    flags = []
    for name, default in asdict(DEFAULTS).items():
        metavar, text = _LIMIT_HELP[name]
        flag = f"--{name.replace('_', '-')}"
        text = f"{text}  [default: {default:g}]"
        flags.append(click.option(flag, type=float, default=default, metavar=metavar, help=text))
    return with_options(limited, flags)
