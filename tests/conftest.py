import json
import subprocess
import sys
from dataclasses import dataclass

import pytest


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    def refused(self, *phrases):
        """Assert a clean refusal whose message has each of `phrases`."""
        assert (self.status, self.out) == (2, ""), self.err
        for phrase in phrases:
            assert phrase in self.err


@pytest.fixture
def run(tmp_path):
    """Run `mdpbuild ...` or `mdpvalidate ...` as a real process in `tmp_path`.

    The first argument is split at spaces. No command may ever end in a traceback.
    """

    def run_command(line, *arguments, stdin=""):
        command = [sys.executable, "-m", *line.split(), *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, input=stdin, capture_output=True, text=True)
        assert "Traceback" not in done.stderr, done.stderr
        return Result(done.returncode, done.stdout, done.stderr)

    return run_command
