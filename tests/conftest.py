import gc
import json
import signal
from contextlib import closing
from dataclasses import dataclass

import pytest

from forking import Forker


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


@pytest.fixture(scope="session")
def forker():
    with closing(Forker()) as server:
        yield server


@pytest.fixture
def run(forker, tmp_path):
    """Run `mdpbuild ...` or `mdpvalidate ...` as a real process in `tmp_path`.

    The first argument is split at spaces. No command may ever end in a traceback.
    """

    def run_command(line, *arguments, stdin=""):
        done = Result(*forker.run([*line.split(), *map(str, arguments)], tmp_path, stdin))
        assert "Traceback" not in done.err, done.err
        return done

    return run_command


@pytest.fixture
def saved(tmp_path):
    """Save the text of a table, and give its path."""

    def save(text, encoding="utf-8"):
        (tmp_path / "policy.csv").write_bytes(text.encode(encoding))
        return tmp_path / "policy.csv"

    return save


@pytest.fixture
def undiagnosed(monkeypatch):
    """Leave the diagnosis out of `check`. It takes most of the time of a check that fails."""
    monkeypatch.setattr("mdpvalidate.api.concluding.with_diagnosis", lambda report, *_: report)


def pytest_configure():
    """A job in the background ignores Ctrl-C, and so would the commands that tests interrupt."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name != "test_paper.py")
    gc.freeze()  # The collector need not look through all that was imported again and again.
