"""Calling a user's function, in this process or in a child process."""

import os
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from mdpbuild._support.child import Child, ChildEnded, Link
from mdpbuild._support.files import TypedPath, located
from mdpbuild._support.inspecting import takes
from mdpbuild._support.siblings import prefer
from mdpbuild._support.usercode import file_of, load_object
from mdpbuild.errors import InputError
from mdpvalidate.candidates.guarding import TimeIsUp, call_limits, captured_stdout, deep_recursion

Function = Callable[..., Any]

Asker = Callable[[Function, Any], Iterator[Any]]
"""Calls the function as a request says, and yields a reply for each call. It can be pickled."""

_LEAST_SECONDS_TO_LOAD = 15


class Batch(NamedTuple):
    """The replies to a request. The call after the last one may have timed out, or crashed."""

    replies: list[Any]
    timed_out: bool = False
    crash: str = ""


class Caller:
    """Calls a function in this process, where an exit or a crash of its own cannot be caught.

    `takes_a_state` says that it is called as `f(parameters, state, horizon)`. `takes_two` says that
    `f(parameters, horizon)` is a valid call, which may be so as well.
    `printed` is the first text that a call wrote to stdout.
    """

    def __init__(self, function: Function, name: str) -> None:
        self.name = name
        self.printed = ""
        self._function = function
        self.takes_a_state, self.takes_two = _forms(function)

    def call(self, asker: Asker, request: Any, seconds: float) -> Batch:
        """Collect the replies to a request, until one call takes longer than `seconds`."""
        replies = []
        timed_out = False
        with captured_stdout() as printed, call_limits() as alarm:
            # The outer `try` also catches an alarm that goes off while it is being cleared.
            try:
                try:
                    alarm(seconds)
                    for reply in asker(self._function, request):
                        alarm(seconds)
                        replies.append(reply)
                finally:
                    alarm(0)
            except TimeIsUp:
                timed_out = True
            self.printed = self.printed or printed()
        return Batch(replies, timed_out)

    def close(self) -> None:
        pass


class ProcessCaller(Caller):
    """Calls `file.py:name` in one child process, which is started again after a crash or a hang."""

    def __init__(self, reference: str, time_limit: float) -> None:
        self.name = reference
        self.printed = ""
        self._directory = os.path.abspath(located(".", reference))
        self._load_seconds = max(_LEAST_SECONDS_TO_LOAD, 10 * time_limit)
        self._child: Child | None = None
        self._start()

    def _start(self) -> Child:
        child = Child(serve, self._directory)
        self._asker = None  # The asker that the child holds.
        self._stop = weakref.finalize(self, child.stop)
        child.send(str(self.name))
        try:
            loaded = child.receive(self._load_seconds)
        except ChildEnded as error:
            loaded = f"{self.name}: while it was loading, {error}"
        except TimeoutError:
            loaded = (
                f"{self.name}: loading it took over {self._load_seconds:g} s. Raise --time-limit."
            )
        if isinstance(loaded, str):
            self._stop()
            raise InputError(loaded)
        self._child = child
        self.takes_a_state, self.takes_two = loaded
        return child

    def call(self, asker: Asker, request: Any, seconds: float) -> Batch:
        child = self._child or self._start()
        replies = []
        try:
            # An asker may hold all the states, so it is sent only when it changes.
            child.send((None if asker is self._asker else asker, request))
        except Exception as error:
            raise InputError(
                f"{self.name}: the parameters cannot be sent to its process ({error}). "
                "Call mdpvalidate.check with the function itself."
            ) from None
        self._asker = asker  # type: ignore[assignment]
        try:
            child.receive(self._load_seconds)  # Unpacking the request is not the function's time.
            while not isinstance(reply := child.receive(seconds), str):
                replies.append(reply)
        except (TimeoutError, ChildEnded) as error:
            self._child = None
            self._stop()
            return Batch(replies, isinstance(error, TimeoutError), str(error))
        self.printed = self.printed or reply
        return Batch(replies)

    def close(self) -> None:
        if self._child:
            self._stop.detach()
            self._child.stop(patience=0 if sys.exception() else 2)
            self._child = None


def serve(link: Link) -> None:
    """The main loop of the child process, which loads the function and answers requests.

    Its first message is the function's `_forms`, or the text of an error. For each request it then
    sends None as a receipt, each reply, and last a string: what the function printed.
    """
    reference = TypedPath(link.receive())
    if ".py:" in reference and (file := file_of(reference)):
        prefer(os.path.dirname(os.path.realpath(file)))
    try:
        function = load_function(reference)
    except InputError as error:
        link.send(str(error))
        return
    link.send(_forms(function))
    with captured_stdout() as printed, deep_recursion(), suppress(KeyboardInterrupt):
        asker: Any = None
        while True:
            new_asker, request = link.receive()
            asker = new_asker or asker
            link.send(None)
            for reply in asker(function, request):
                link.send(reply)
            link.send(printed())


def load_function(reference: str) -> Function:
    function = load_object(reference)
    if not callable(function):
        raise InputError(
            f"{reference} must be a function f(parameters, state, horizon) "
            "or f(parameters, horizon)"
        )
    return function


def _forms(function: Function) -> tuple[bool, bool]:
    """A caller's `takes_a_state` and `takes_two`."""
    takes_two = takes(function, 2)
    # A function that fits neither form is called with a state, and its TypeError is reported.
    takes_a_state = takes(function, 3) or not takes_two
    return takes_a_state, takes_two
