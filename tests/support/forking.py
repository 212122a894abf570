"""Runs commands in processes that are forked from one which has imported the libraries already.

A command then starts in a tenth of the time, and still has a process of its own that imports our
packages afresh. The tests of the wheel start Python anew, and so does Windows, which cannot fork.
"""

import gc
import importlib
import json
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

LIBRARIES = ["click", "networkx", "scipy.sparse.csgraph", "scipy.sparse.linalg"]
STREAMS = ["stdin", "stdout", "stderr"]


class Forker:
    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-P", __file__]
        self._server = hasattr(os, "fork") and subprocess.Popen(command, text=True, **pipes)

    def run(self, arguments, directory, stdin=""):
        """The exit status, output and errors of `python -m ARGUMENTS` in `directory`."""
        if not self._server:
            options = {"input": stdin, "capture_output": True, "text": True, "cwd": directory}
            done = subprocess.run([sys.executable, "-m", *arguments], **options)
            return done.returncode, done.stdout, done.stderr
        with tempfile.TemporaryDirectory() as place:
            files = [Path(place, name) for name in STREAMS]
            files[0].write_text(stdin)
            request = [arguments, str(directory), dict(os.environ), [*map(str, files)]]
            print(json.dumps(request), file=self._server.stdin, flush=True)
            return int(self._server.stdout.readline()), *(each.read_text() for each in files[1:])

    def close(self):
        if self._server:
            self._server.communicate()


def serve():
    """Fork for each request. Only a child returns, with the request that it is to carry out."""
    for library in LIBRARIES:
        importlib.import_module(library)
    gc.freeze()  # A child then neither copies nor clears what was imported.
    while line := sys.stdin.readline():
        if not (child := os.fork()):
            return json.loads(line)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    sys.exit()


def become(arguments, directory, environment, files):
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    for number, file in enumerate(files):
        opened = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND if number else os.O_RDONLY)
        os.dup2(opened, number)
        os.close(opened)
    sys.argv[:] = arguments
    sys.path.insert(0, directory)
    runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    become(*serve())
