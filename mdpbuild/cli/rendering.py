"""Plain text and JSON on stdout."""

import json
from typing import Any

import click

from mdpbuild._support.numerals import Horizon


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, allow_nan=False))


def json_horizon(horizon: Horizon) -> int | str:
    """JSON has no infinity, so an infinite horizon is "inf", as in a scenario."""
    return horizon if isinstance(horizon, int) else "inf"


def stop_line(stopped_at: int, error_bound: float) -> str:
    return f"Stopped at stage {stopped_at:,}, with a certified error of at most {error_bound:.1e}."
