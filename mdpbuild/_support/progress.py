"""Progress of long loops. The library only reports it; a command decides whether to draw it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]
Reporter = Callable[[str, float | None], AbstractContextManager[Advance]]


@contextmanager
def _silent(description: str, total: float | None) -> Iterator[Advance]:
    yield lambda amount: None


reporter: ContextVar[Reporter] = ContextVar("reporter", default=_silent)


def track(description: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Open a task. Call what it yields with each amount of work done."""
    return reporter.get()(description, total)
