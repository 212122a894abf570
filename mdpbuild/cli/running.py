"""What every command shares: exit codes, warnings and progress bars."""

import atexit
import io
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click
from click.shell_completion import shell_complete

from mdpbuild._support import progress
from mdpbuild.errors import InputError, InputWarning

GROUP_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
PIPE_CLOSED = 141

_BY_SIGNAL = 128  # Shells report an end by a signal as this plus the signal's number.
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_GRACE_SECONDS = 3


def run(group: click.Group, name: str) -> NoReturn:
    """Run a command line and exit. Nothing that a user can cause ends in a traceback."""
    # Only click's own `main` answers a shell that asks for completions, and it is not used here.
    variable = f"_{name.upper()}_COMPLETE"
    if request := os.environ.get(variable):
        sys.exit(shell_complete(group, {}, name, variable, request))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if sys.stderr.isatty():
        progress.reporter.set(_Bars().task)
    for ending in _ENDINGS:
        if signal.getsignal(ending) != signal.SIG_IGN:  # Under nohup, a hangup is to be ignored.
            signal.signal(ending, _terminate)
    warnings.simplefilter("default", InputWarning)
    warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
    try:
        status = _invoke(group, name)
        sys.stdout.flush()
    except _Terminated as ended:
        status = ended.args[0]
    except KeyboardInterrupt:
        click.echo("\ninterrupted", err=True)
        status = INTERRUPTED
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes stdout again at exit.
        status = PIPE_CLOSED if isinstance(error, BrokenPipeError) else _refuse(str(error))
    atexit.register(os.dup2, 2, 1)  # What a user's code prints at exit must not follow the JSON.
    sys.exit(status)


class _Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, with the exit status.

    It unwinds like Ctrl-C, so child processes and half-written files go and no candidate is blamed.
    """


def _terminate(number: int, _: object) -> NoReturn:
    # A closing terminal sends its signal twice, and the second must not break off the cleaning up.
    for ending in _ENDINGS:
        signal.signal(ending, lambda *_: None)
    status = _BY_SIGNAL + number
    fallback = threading.Timer(_GRACE_SECONDS, os._exit, [status])
    fallback.daemon = True
    fallback.start()  # A user's bare `except:` would swallow the exception.
    raise _Terminated(status)


def _invoke(group: click.Group, name: str) -> int:
    try:
        with group.make_context(name, sys.argv[1:]) as context:
            return group.invoke(context) or 0
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("this machine ran out of memory. Try a smaller problem.")


def _refuse(message: str) -> int:
    click.echo(f"error: {message}", err=True)
    return BAD_INPUT


class _Bars:
    """Draws each task on stderr once it has taken a moment, so that quick ones do not flicker."""

    def __init__(self) -> None:
        self._display: Any = None

    @contextmanager
    def task(self, description: str, total: float | None) -> Iterator[progress.Advance]:
        due = time.monotonic() + 0.3
        done = 0
        bar = None

        def advance(amount: int) -> None:
            nonlocal done, bar
            done += amount
            if bar is not None:
                self._display.update(bar, completed=done)
            elif time.monotonic() > due:
                self._display = self._display or _start_display()
                bar = self._display.add_task(description, total=total, completed=done)

        try:
            yield advance
        finally:
            if bar is not None:
                self._display.remove_task(bar)
                if not self._display.tasks:
                    self._display.stop()
                    self._display = None


def _start_display() -> Any:
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=Console(file=sys.stderr),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    display.start()
    return display
