"""How a command presents itself: its options in groups, its examples, and completion of files."""

from collections.abc import Sequence
from typing import Any

import click
from click.shell_completion import CompletionItem

from mdpbuild._support.files import TypedPath
from mdpbuild.cli.options import writable

GROUPS = {
    "The solver to check": "--candidate --run --time-limit",
    "The model and its objective": "--set --horizon --discount --goal --probability --avoid "
    "--subject-to",
    "Parameter settings": "--vary --range --assume --random --seed",
    "States and truncation": "--state --where --within --grow --as-cut",
    "Reference and tolerances": "--reference --rtol --atol",
    "Output": "--output --table --relative --q --horizons --show-policy --show --plot --axes "
    "--latex --proof --html --junit --json",
    "Reading a file": "--from --rewards --maximize --number-actions --names --layout",
    "Offloading scenarios only": "--box --cap --standard --thorough --claims",
    "Limits and processes": "--max-memory --max-states --max-stages --max-exact-work --jobs "
    "--scheduler",
}
"""The headings of a long list of options. An option that is under none comes first."""

_OWN_HEADING = "Options"
_LONGEST_PLAIN_LIST = 12


class Command(click.Command):
    """A command whose help groups its options and ends with examples.

    `homes` moves some options to another heading than they have in `GROUPS`.
    """

    def __init__(
        self,
        *arguments: Any,
        examples: Sequence[str],
        homes: dict[str, str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(*arguments, **settings)
        self.examples = examples
        self._homes = homes or {}
        for parameter in self.params:
            if parameter.callback is writable or getattr(parameter.type, "func", None) is TypedPath:
                parameter.type = _FileName()

    def option_groups(self, ctx: click.Context) -> dict[str, list[click.Option]]:
        """The options under their headings, in the order in which they are shown."""
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        if len(options) <= _LONGEST_PLAIN_LIST:
            return {_OWN_HEADING: options}
        homes = {flag: heading for heading, flags in GROUPS.items() for flag in flags.split()}
        homes |= self._homes
        groups: dict[str, list[click.Option]] = {each: [] for each in [_OWN_HEADING, *GROUPS]}
        for option in options:
            flag = max(option.opts, key=len)
            heading = "Output" if flag == "--help" else homes.get(flag, _OWN_HEADING)
            groups[heading].append(option)
        return {heading: members for heading, members in groups.items() if members}

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_help_text(ctx, formatter)
        # The epilog says what SOURCE is, which a reader needs before the options.
        super().format_epilog(ctx, formatter)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, options in self.option_groups(ctx).items():
            records = [option.get_help_record(ctx) for option in options]
            with formatter.section(heading):
                formatter.write_dl([record for record in records if record])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                for line in example_lines(example):
                    formatter.write(f"  {line}\n")


def example_lines(example: str, width: int = 76) -> list[str]:
    """A command line, broken before options so that it can be pasted into a shell."""
    first, *options = example.split(" --")
    lines = [first]
    for option in options:
        if len(f"{lines[-1]} --{option} \\") <= width:
            lines[-1] += f" --{option}"
        else:
            lines[-1] += " \\"
            lines.append(f"    --{option}")
    return lines


class _FileName(click.ParamType):
    """Text that may name a file. The shell completes it, and the command judges it."""

    name = "text"

    def convert(self, value: Any, param: Any, ctx: Any) -> TypedPath:
        return TypedPath(value)

    def shell_complete(self, ctx: Any, param: Any, incomplete: str) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type="file")]
