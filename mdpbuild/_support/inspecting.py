"""Looking at a user's function without calling it."""

import inspect
from typing import Any


def takes(function: Any, count: int) -> bool:
    """Whether a function is known to take so many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True
