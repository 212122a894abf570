"""Plain text and JSON on stdout."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import click

from mdpbuild.matrices.labels import shown_json


@contextmanager
def quietly() -> Iterator[None]:
    """Send what users' code prints to stderr, so that it does not spoil the command's output."""
    with redirect_stdout(sys.stderr):
        yield


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, allow_nan=False, default=shown_json))


def stop_line(stopped_at: int, error_bound: float) -> str:
    return (
        f"Stopped early, after {stopped_at:,} time steps. The error that this adds is certified "
        f"to be at most {error_bound:.1e}."
    )


def start_text(state: Any, word: str = "") -> str:
    """Where a figure of a JSON document starts from. `word` goes before a state."""
    return "the start distribution" if state is None else f"{word}{as_label(state)}"


def as_label(plain: Any) -> str:
    """A state or an action from a JSON document, as tables show it."""
    if isinstance(plain, list):
        return f"({','.join(map(as_label, plain))})"
    return str(plain)
