"""A child process that runs users' code, so that its exit, crash or hang ends nothing else.

The child is a fresh Python, which does not import the user's main script again. It speaks over its
standard input and output, and hides both from the code that it runs.
"""

import ctypes
import os
import pickle
import queue
import signal
import struct
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

from mdpbuild._support.usercode import pickled

_LENGTH = struct.Struct("<Q")
_POLL_SECONDS = 0.2
_GRACE_SECONDS = 1
_SET_PARENT_DEATH_SIGNAL = 1
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:];"
    "from mdpbuild._support.child import main; main()"
)


class ChildEnded(Exception):
    """The child exited or crashed. The message says how."""


class Link:
    """The child's end of the connection."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._next: Callable[[], bytes | None] = partial(_read, incoming)
        self._outgoing = outgoing

    def send(self, message: object) -> None:
        _write(self._outgoing, pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def receive(self) -> Any:
        """The next message. It raises `EOFError` once the parent has no more."""
        data = self._next()
        if data is None:
            raise EOFError
        return pickle.loads(data)

    def end_with_parent(self) -> None:
        """Look out for a parent that is killed outright, and so cannot stop this child."""
        if sys.platform == "linux":  # This works even if the child is stuck inside C.
            ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
            return
        # Elsewhere, a thread notices that the parent's end of the pipe has closed.
        read = self._next
        messages = queue.SimpleQueue[bytes | None]()

        def listen() -> None:
            with suppress(EOFError, OSError):
                while True:
                    messages.put(read())
            messages.put(None)
            time.sleep(_GRACE_SECONDS)
            os._exit(1)

        self._next = messages.get
        threading.Thread(target=listen, daemon=True).start()


class Child:
    """The parent's end. The child runs `serve(link)`, a function that it can import.

    `on_message` is called, on another thread, whenever `receive` has something new to give.
    """

    def __init__(
        self,
        serve: Callable[[Link], None],
        directory: str | None = None,
        on_message: Callable[[], object] = lambda: None,
    ) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=directory,
            start_new_session=True,  # Ctrl-C is the parent's to take.
        )
        self._messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._on_message = on_message
        threading.Thread(target=self._listen, daemon=True).start()
        self.send(serve)

    def send(self, message: object) -> None:
        assert self._process.stdin
        data = pickled(message)
        with suppress(OSError):  # If the child has ended, `receive` says so.
            _write(self._process.stdin, data)

    def receive(self, seconds: float = float("inf")) -> Any:
        """The next message. It raises `TimeoutError` after `seconds`, or `ChildEnded`."""
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self._messages.empty() and self._process.poll() is not None
            try:
                data = self._messages.get(timeout=min(seconds, _POLL_SECONDS))
            except queue.Empty:
                if not has_ended and time.monotonic() < deadline:
                    continue
                if not has_ended:  # Its own children may hold the pipe open after it has ended.
                    raise TimeoutError from None
                data = None
            if data is None:
                raise ChildEnded(_how_it_ended(self.stop(patience=1)))
            return pickle.loads(data)

    def stop(self, patience: float = 0) -> int:
        """End the child and all that it started, after `patience` seconds for it to exit."""
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        return end_with_children(self._process)

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as stream, suppress(EOFError, OSError):
            while True:
                self._messages.put(_read(stream))
                self._on_message()
        self._messages.put(None)
        self._on_message()


def end_with_children(process: subprocess.Popen[bytes]) -> int:
    """End a process that has a session of its own, and all that it started. Gives its status."""
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        elif process.poll() is None:
            subprocess.run(["taskkill", "/f", "/t", "/pid", str(process.pid)], capture_output=True)
    process.kill()
    return process.wait()


def _how_it_ended(status: int) -> str:
    if status >= 0:
        return f"its process ended with status {status}"
    return f"its process was ended by signal {-status} ({signal.strsignal(-status)})"


def _write(stream: IO[bytes], data: bytes) -> None:
    stream.write(_LENGTH.pack(len(data)))
    stream.write(data)
    stream.flush()


def _read(stream: IO[bytes]) -> bytes:
    head = stream.read(_LENGTH.size)
    if len(head) == _LENGTH.size:
        (size,) = _LENGTH.unpack(head)
        data = stream.read(size)
        if len(data) == size:
            return data
    raise EOFError


def main() -> None:
    """What the child runs."""
    link = Link(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What a user's code prints is not the command's output.
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    with suppress(EOFError, BrokenPipeError):
        link.end_with_parent()
        link.receive()(link)
