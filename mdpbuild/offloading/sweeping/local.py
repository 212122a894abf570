"""Running jobs in processes of this machine.

A process pool of the standard library fails as a whole, or hangs, when one worker dies. Here that
costs only the job that it was on.
"""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterable
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from mdpbuild.limits import usable_cores
from mdpbuild.offloading.sweeping.jobs import Job, Outcome, Outcomes, compute


def run_locally(jobs: Iterable[Job], processes: int | None = None) -> Outcomes:
    """`processes` defaults to the cores that this process may use."""
    most, waiting = processes or usable_cores(), iter(jobs)
    workers: list[_Worker] = []
    try:
        while True:
            while len(workers) < most and (job := next(waiting, None)):
                workers.append(_Worker())
                workers[-1].send(job)
            if not workers:
                return
            ready = wait([worker.pipe for worker in workers])
            worker = next(worker for worker in workers if worker.pipe in ready)
            yield worker.number, worker.receive()
            if worker.process.is_alive() and (job := next(waiting, None)):
                worker.send(job)
            else:
                worker.stop()
                workers.remove(worker)
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """A process, and the `number` of the job that it was last sent."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=[theirs])
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # Inherited: Ctrl-C is ours to take.
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()

    def send(self, job: Job) -> None:
        self.number = job.number
        with suppress(OSError):  # If the process has died, `receive` says so.
            self.pipe.send(job)

    def receive(self) -> Outcome:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
        status = self.process.exitcode or 0
        if status >= 0:
            return f"its process ended with status {status}"
        return f"its process was ended by signal {-status}. If memory ran out, use fewer --jobs."

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(pipe: Any) -> None:
    os.dup2(2, 1)  # What a user's policy prints is not the command's output.
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(compute(pipe.recv()))


def _exit_with_parent() -> None:
    """A parent that is killed outright cannot stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
