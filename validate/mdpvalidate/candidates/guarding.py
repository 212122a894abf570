"""Calling a user's code so that its output is caught and no call runs for ever."""

import ctypes
import io
import math
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any, NoReturn

_RECURSION_LIMIT = 10_000  # Enough for a recursion over 1000 slots, and within a POSIX stack.
_stdout_lock = threading.RLock()
# C code has an output buffer of its own, which Python does not flush.
_flush_c = ctypes.CDLL(None).fflush if os.name == "posix" else lambda _: None


class TimeIsUp(BaseException):
    """Raised inside a call that has run too long. `except Exception` lets it through."""


@contextmanager
def captured_stdout() -> Iterator[Callable[[], str]]:
    """Divert stdout, that of C code and child processes too. Yields a way to take what came.

    A process has one stdout, so threads take turns.
    """

    def flush() -> None:
        _flush_c(None)
        if sys.__stdout__ and not sys.__stdout__.closed:
            sys.__stdout__.flush()

    with ExitStack() as stack:
        stack.enter_context(_stdout_lock)
        file = stack.enter_context(tempfile.TemporaryFile(buffering=0))
        flush()
        original = os.dup(1)
        # These run in reverse: flush, put the original back, and close its copy.
        stack.callback(os.close, original)
        stack.callback(os.dup2, original, 1)
        stack.callback(flush)
        os.dup2(file.fileno(), 1)
        raw = io.FileIO(1, "w", closefd=False)
        text = io.TextIOWrapper(raw, "utf-8", "replace", write_through=True)
        stack.enter_context(redirect_stdout(text))

        def take() -> str:
            flush()
            if not file.tell():
                return ""
            file.seek(0)
            printed = file.read(10_000)
            file.seek(0)
            file.truncate()
            return printed.decode(errors="replace")

        yield take


@contextmanager
def call_limits() -> Iterator[Callable[[float], Any]]:
    """Allow deep recursion, and yield a way to set an alarm, or with 0 to clear it."""
    # A signal also interrupts a blocking system call, but only the main thread can receive it.
    has_signal = (
        hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()
    )
    alarm_context = _signal_alarm() if has_signal else _thread_alarm()
    with deep_recursion(), alarm_context as alarm:
        yield alarm


_deep_lock = threading.Lock()
_saved_limits = list[int]()


@contextmanager
def deep_recursion() -> Iterator[None]:
    """The limit belongs to the whole process, so only the last thread to leave puts it back."""
    with _deep_lock:
        _saved_limits.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(_saved_limits[-1], _RECURSION_LIMIT))
    try:
        yield
    finally:
        with _deep_lock:
            sys.setrecursionlimit(_saved_limits.pop())


@contextmanager
def _signal_alarm() -> Iterator[Callable[[float], Any]]:
    def interrupt(*_: object) -> NoReturn:
        raise TimeIsUp

    # The host program may have a timer and a handler of its own, which are put back afterwards.
    timer = signal.setitimer(signal.ITIMER_REAL, 0)
    handler = signal.signal(signal.SIGALRM, interrupt)
    try:
        yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    finally:
        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, *timer)


@contextmanager
def _thread_alarm() -> Iterator[Callable[[float], Any]]:
    """Another thread raises `TimeIsUp` in this one. That interrupts Python code only."""
    caller = ctypes.c_ulong(threading.get_ident())
    lock = threading.Lock()
    done = threading.Event()
    deadline = math.inf

    def watch() -> None:
        nonlocal deadline
        while not done.wait(0.05):
            with lock:
                if time.monotonic() > deadline:
                    deadline = math.inf
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(caller, ctypes.py_object(TimeIsUp))

    def alarm(seconds: float) -> None:
        nonlocal deadline
        with lock:
            deadline = time.monotonic() + seconds if seconds else math.inf

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield alarm
    finally:
        done.set()
