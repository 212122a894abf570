"""What one parameter setting of a grid has shown, so that the next need not find it out again.

It only saves work: each setting's answers are still tested for convergence on its own model.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Memory:
    """The findings at earlier parameter settings."""

    keeps_growing: bool = False
    """Whether the model of an earlier setting had more states than the limit."""
    growing: set[str] = field(default_factory=set)
    """The variables that keep growing."""
    boxes: dict[Hashable, Any] = field(default_factory=dict)
    """The boxes on which each question converged."""
    policies: dict[bytes, Any] = field(default_factory=dict)
    """The best policy of the last MDP of each shape."""


_current: ContextVar[Memory | None] = ContextVar("memory", default=None)


@contextmanager
def remembering(memory: Memory | None = None) -> Iterator[None]:
    """Within the block, all settings share a memory: the given one, an enclosing or a new one."""
    token = _current.set(memory or remembered())
    try:
        yield
    finally:
        _current.reset(token)


def remembered() -> Memory:
    """The memory of the enclosing block. Outside any, it is an empty one."""
    return _current.get() or Memory()
