"""The limits past which a job is refused, and how to raise them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from decimal import Decimal

from mdpbuild.errors import InputError, LimitError, TooLarge, suggestion


@dataclass(frozen=True)
class Limits:
    """Each field is also a command-line flag, and a keyword of `use_limits`."""

    max_memory: float = 8.0
    """Estimated peak memory, in GB."""
    max_states: float = 500_000
    """States of a model whose size is not known before it is explored."""
    max_stages: float = 1_000_000
    """Stages of backward induction."""
    max_exact_work: float = 1e9
    """Transitions times the square of the stages, in rational arithmetic."""


DEFAULTS = Limits()
_current = ContextVar("limits", default=DEFAULTS)


def current_limits() -> Limits:
    return _current.get()


@contextmanager
def use_limits(**limits: float) -> Iterator[None]:
    """Change the limits on memory, states or work within a `with` block.

    Parameters
    ----------
    **limits
        Any of `max_memory` (GB), `max_states`, `max_stages` and `max_exact_work`.

    Raises
    ------
    InputError
        For another name, or a value that is not positive.

    Examples
    --------
    >>> import mdpbuild
    >>> counter = mdpbuild.Model.from_functions(0, lambda n: ["add"], lambda n, a: [(1, n + 1, 0)])
    >>> with mdpbuild.use_limits(max_states=100):
    ...     mdpbuild.build(counter)
    Traceback (most recent call last):
    mdpbuild.errors.StillGrowing: the model is still growing at the limit of 100 states. ...
    """
    known = asdict(DEFAULTS)
    for name, value in limits.items():
        if name not in known:
            raise InputError(f"unknown limit {name!r}. {suggestion(name, known)}")
        if not (isinstance(value, int | float) and value > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}")
    token = _current.set(replace(_current.get(), **limits))
    try:
        yield
    finally:
        _current.reset(token)


def count(number: float) -> str:
    """A count of any size, for a message."""
    return f"{round(number):,}" if number < 10**13 else f"{Decimal(number):.2e}"


def gigabytes(size: float) -> str:
    """A number of bytes of any size, for a message."""
    if size < 10**9:
        return f"{max(size / 1e6, 1):.0f} MB"
    return f"{size / 1e9:,.1f} GB" if size < 10**15 else f"{Decimal(size) / 10**9:.1e} GB"


def fits_memory(size: float) -> bool:
    return size <= current_limits().max_memory * 1e9


def require_memory(size: float, job: str, advice: str = "") -> None:
    """Refuse a `job` that would take `size` bytes, if that is past the limit."""
    if not fits_memory(size):
        way_out = f"{advice}, or raise" if advice else "Raise"
        raise TooLarge(
            f"{job} needs about {gigabytes(size)}, and the limit is "
            f"{current_limits().max_memory:g} GB. {way_out} the limit with --max-memory."
        )


def require_stages(stages: float, reason: str) -> None:
    """Refuse to run more stages than the limit. `reason` says why they would all be needed."""
    limit = current_limits().max_stages
    if stages > limit:
        raise LimitError(
            f"{reason}, and the limit is {count(limit)} time steps. "
            "Use a shorter horizon, or raise the limit with --max-stages."
        )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
