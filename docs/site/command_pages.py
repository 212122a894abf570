"""A page for each command, from the text of its `--help`."""

import inspect
import re
import textwrap
from pathlib import Path

import click

from mdpbuild.cli import cli as build_commands
from mdpbuild.cli.help_pages import Command, example_lines
from mdpvalidate.cli import cli as validate_commands
from navigation import fill_in, toctree

PROGRAMS = {"mdpbuild": build_commands, "mdpvalidate": validate_commands}

# Help is plain text. These parts of it are set as code: a flag, KEY=VALUE, a {placeholder},
# file.py:name, and whatever is quoted.
_CODE = re.compile(r'`[^`]+`|"[^"]+"|--[a-z][a-z-]*|\{[^}]+\}|\w+(?:\.py)?[=:]\S*\w')


def write_commands(reference: Path) -> None:
    (reference / "commands").mkdir()
    pages = []
    listing = ""
    for program, group in PROGRAMS.items():
        listing += f"## {program}\n\n| Command | Purpose |\n|---|---|\n"
        for name, command in group.commands.items():
            page = f"commands/{program}-{name}"
            text = _page(f"{program} {name}", command)
            (reference / f"{page}.md").write_text(text, "utf-8")
            listing += f"| [`{name}`]({page}.md) | {command.short_help} |\n"
            pages.append(page)
        listing += "\n"
    fill_in(reference / "commands.md", listing + toctree(pages))


def _page(name: str, command: Command) -> str:
    context = click.Context(command, info_name=name)
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    parts = [f"# {name}", _fenced("text", usage)]
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        if paragraph.startswith("\b"):  # Click's mark for lines that keep their layout.
            parts.append(_fenced("text", textwrap.dedent(paragraph.removeprefix("\b\n"))))
        else:
            parts.append(_markdown(paragraph))
    if command.epilog:
        parts.append(_markdown(command.epilog))
    lines = [line for example in command.examples for line in example_lines(example)]
    parts += ["## Examples", _fenced("bash", "\n".join(lines))]
    for heading, options in command.option_groups(context).items():
        parts.append(f"## {heading}")
        for option in options:
            flags, text = option.get_help_record(context)
            parts.append(f"`{flags}`\n: {_markdown(text)}")
    return "\n\n".join(parts) + "\n"


def _fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def _markdown(text: str) -> str:
    return _CODE.sub(lambda found: f"`{found[0].strip('`')}`", " ".join(text.split()))
