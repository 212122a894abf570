"""Running rows on the workers of a Dask scheduler.

Each row is sent to a worker by name, and no more rows than it has threads. So it is known which
rows a lost worker was running, and no row waits behind one that kills it. Left to itself, as
under `as_completed`, the scheduler lets such a row kill four workers, and then fails the rows that
ran beside it too.
"""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from mdpbuild.errors import InputError, describe, warn
from mdpbuild.sweeping.computing import Outcome, Outcomes, Runner, packed
from mdpbuild.sweeping.rows import Sweep

CONNECT_SECONDS = 10
RETURN_SECONDS = 15
"""How long a sweep that has lost its last worker waits for one to be started again."""

_ADDRESS = re.compile(r"((tcp|tls|ws|wss)://)?[^/\s]+:\d{1,5}")
_POLL_SECONDS = 0.25
_RESUME = "The finished rows are saved, and the same command resumes the sweep."


@contextmanager
def connect(address: str) -> Iterator[Runner]:
    if not isinstance(address, str) or not _ADDRESS.fullmatch(address):
        raise InputError(f"--scheduler {address}: write it as tcp://HOST:PORT")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask, from the cluster extra: pip install "dask[distributed]"'
        ) from None
    for name in ("distributed", "distributed.client"):  # They log tracebacks of what we report.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answered ({describe(error)}). "
            "Start one with dask scheduler, or leave --scheduler out to run on this machine."
        ) from None
    with client:
        yield partial(_run, client, address)


def _run(client: Any, address: str, sweep: Sweep, numbers: Sequence[int]) -> Outcomes:
    try:
        yield from _Dispatcher(client, _Workers(client, address), packed(sweep), numbers).outcomes()
    except (CancelledError, OSError, RuntimeError):
        raise InputError(f"--scheduler {address}: the connection was lost. {_RESUME}") from None


def _remote_functions() -> tuple[Callable[[], str], Callable[[bytes, int], Outcome]]:
    """Nested functions travel by value, so neither needs mdpbuild in order to arrive."""

    def installed() -> str:
        import hashlib
        import importlib
        import pathlib

        try:
            folder = pathlib.Path(importlib.import_module("mdpbuild").__path__[0])
            files = sorted(folder.rglob("*.py"), key=lambda path: path.parts)
            code = "".join(path.read_text(encoding="utf-8") for path in files)
        except Exception as error:
            return f"no mdpbuild ({type(error).__name__}: {error})"
        try:
            version = importlib.import_module("importlib.metadata").version("mdpbuild")
        except ImportError:
            version = "of no version"
        return f"mdpbuild {version} with the code {hashlib.sha256(code.encode()).hexdigest()[:8]}"

    def compute_row(parcel: bytes, number: int):  # type: ignore[no-untyped-def]
        from mdpbuild.sweeping.computing import compute

        return compute(parcel, number, keep=False)  # The worker outlives the sweep.

    return installed, compute_row


_installed, _compute_row = _remote_functions()


class _Workers:
    """`threads` has the workers that are there now. Each has the same mdpbuild as we do."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._ours = _installed()
        self.threads: dict[str, int] = {}
        self._due = 0.0
        self._has_had_any = False
        self._empty_since: float | None = None
        self._demand: Any = None

    def refresh(self, now: bool = False) -> None:
        if time.monotonic() < self._due and not now:
            return
        if self._client.status != "running":
            raise OSError
        found = self._client.nthreads()
        self._due = time.monotonic() + _POLL_SECONDS
        new = [worker for worker in found if worker not in self.threads]
        answers = self._client.run(_installed, workers=new, on_error="return") if new else {}
        for worker, theirs in answers.items():
            if isinstance(theirs, OSError):  # It has just gone.
                del found[worker]
            elif str(theirs)[-8:] != self._ours[-8:]:  # Both end with the digest of the code.
                has = theirs if isinstance(theirs, str) else f"another Python ({describe(theirs)})"
                raise InputError(
                    f"--scheduler {self._address}: the worker {worker} has {has}, but this machine "
                    f"has {self._ours}. Install the same there, and start that worker again."
                )
        self.threads = found
        if found:
            self._has_had_any = True
            self._empty_since = None
            self._demand = None

    def await_one(self) -> None:
        """Say at once that there is none, and give up if the last one does not come back."""
        if self._empty_since is None:
            self._empty_since = time.monotonic()
            self._demand = self._client.submit(int, pure=False)  # An adaptive cluster then grows.
            warn(
                f"{self._address} has lost its last worker. The sweep waits {RETURN_SECONDS} s."
                if self._has_had_any
                else f"{self._address} has no workers yet, so the sweep waits. Start some with "
                "dask worker."
            )
        if self._has_had_any and time.monotonic() > self._empty_since + RETURN_SECONDS:
            raise InputError(f"--scheduler {self._address}: its last worker was lost. {_RESUME}")


class _Sent(NamedTuple):
    """A row that a worker is computing."""

    number: int
    worker: str
    is_retry: bool


class _Dispatcher:
    """A row whose worker is lost may be innocent. It is tried once more: last, and alone."""

    def __init__(
        self, client: Any, workers: _Workers, parcel: bytes, numbers: Sequence[int]
    ) -> None:
        self._client = client
        self._workers = workers
        self._parcel = parcel
        self._waiting = deque(numbers)
        self._suspects = deque[_Sent]()
        self._running: dict[Any, _Sent] = {}
        self._news = threading.Event()

    def outcomes(self) -> Outcomes:
        while self._waiting or self._suspects or self._running:
            self._workers.refresh()
            yield from self._collect()
            if self._workers.threads:
                self._send()
            elif self._waiting or self._suspects:
                try:
                    self._workers.await_one()
                except InputError:
                    yield from ((each.number, _lost(each)) for each in self._suspects)
                    raise
            if self._running or not self._workers.threads:
                self._news.wait(_POLL_SECONDS)
            self._news.clear()

    def _send(self) -> None:
        for worker, threads in self._workers.threads.items():
            load = sum(sent.worker == worker for sent in self._running.values())
            is_retry = not self._waiting and all(s.is_retry for s in self._running.values())
            if is_retry and self._suspects and not load:
                self._submit(_Sent(self._suspects.popleft().number, worker, True))
            for _ in range(min(threads - load, len(self._waiting))):
                self._submit(_Sent(self._waiting.popleft(), worker, False))

    def _submit(self, sent: _Sent) -> None:
        task = partial(_compute_row, self._parcel, sent.number)
        future = self._client.submit(task, pure=False, workers=[sent.worker])
        future.add_done_callback(lambda _: self._news.set())
        self._running[future] = sent

    def _collect(self) -> Outcomes:
        for future, sent in list(self._running.items()):
            outcome: Outcome | None = None
            if future.status == "cancelled":
                raise CancelledError
            if future.status == "error" and type(future.exception()).__name__ != "KilledWorker":
                outcome = describe(future.exception())
            elif future.status == "finished":
                outcome = self._fetch(future)
            is_alive = future.status != "error" and sent.worker in self._workers.threads
            if outcome is None and is_alive:
                continue
            del self._running[future]
            if outcome is not None:
                yield sent.number, outcome
                continue
            future.cancel()
            self._workers.refresh(now=True)
            if sent.is_retry:
                yield sent.number, _lost(sent)
            else:
                self._suspects.append(sent)

    def _fetch(self, future: Any) -> Outcome | None:
        """A result that was lost with its worker would be awaited for ever."""

        async def result() -> Outcome:
            return await future

        try:
            return self._client.sync(result, callback_timeout=CONNECT_SECONDS)
        except TimeoutError:
            return None


def _lost(sent: _Sent) -> str:
    again = ", as another had been before" if sent.is_retry else ""
    return f"its worker {sent.worker} was lost while it ran{again}. It may need more memory."
