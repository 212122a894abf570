"""`structure` shares its parameter settings among processes, and its report does not show it."""

import os
import threading
import warnings

import pytest

import mdpbuild
import mdpvalidate
from mdpvalidate.report.html import to_html
from mdpvalidate.structure import batches

DESK = """
import enum, os, pathlib, warnings
from mdpbuild import Model

class Reply(enum.Enum):
    TAKE = 1
    TURN_AWAY = 2

def make(fee=5, breaks_from=99, dies_at=0, parent=0, warns_at=0):
    pathlib.Path(f"{fee}.{os.getpid()}.seen").touch()
    if fee >= breaks_from:
        raise ValueError(f"no fee of {fee}")
    if fee == dies_at and os.getpid() != parent:
        os._exit(3)
    if fee == warns_at:
        warnings.warn("an odd fee")

    def rates(n, reply):
        if reply is Reply.TAKE:
            yield 1, n + 1, fee
        if n:
            yield 2, n - 1, 0

    def running(n, reply):
        return -n - 3 * (n == 4 and fee > 5)

    return Model.from_rates(0, lambda n: [*Reply], rates, running, maximize=True, variables=["n"])
"""
CLAIMS = ["policy threshold in n", "value concave in n", "value decreasing in n"]


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    """A queue with admission control. Processes start at once, however quick its settings are."""
    (tmp_path / "desk.py").write_text(DESK)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batches, "_SECONDS_TO_START", 0)


def report(jobs, claims=CLAIMS, fees=range(1, 9), **parameters):
    return mdpvalidate.check_structure(
        "desk.py:make",
        claims,
        within={"n": (0, 8)},
        vary={"fee": fees},
        parameters=parameters,
        jobs=jobs,
    )


def fees_seen_here(folder):
    return {int(path.name.split(".")[0]) for path in folder.glob(f"*.{os.getpid()}.seen")}


def processes_seen(folder):
    return {int(path.name.split(".")[1]) for path in folder.glob("*.seen")}


@pytest.mark.slow
@pytest.mark.parametrize("claims", [CLAIMS, None], ids=["claims", "survey"])
def test_the_report_is_that_of_one_process(tmp_path, claims):
    shared = report(2, claims, range(1, 18))
    assert fees_seen_here(tmp_path) == {1}
    assert len(processes_seen(tmp_path)) == 3
    alone = report(None, claims, range(1, 18))
    assert shared.verdict == "failed"
    assert shared.to_dict() == alone.to_dict()
    assert str(shared) == str(alone)
    assert to_html(shared) == to_html(alone)


@pytest.mark.slow
def test_the_error_is_that_of_the_first_bad_setting():
    with pytest.raises(mdpbuild.InputError, match=r"no fee of 4$") as shared:
        report(2, breaks_from=4)
    with pytest.raises(mdpbuild.InputError) as alone:
        report(None, breaks_from=4)
    assert str(shared.value) == str(alone.value)


@pytest.mark.slow
def test_a_lost_process_loses_no_setting_and_no_warning(tmp_path):
    with pytest.warns(UserWarning, match="an odd fee"):
        shared = report(2, dies_at=3, parent=os.getpid(), warns_at=6)
    assert fees_seen_here(tmp_path) == {1, 3}
    with warnings.catch_warnings(action="ignore"):
        alone = report(None, dies_at=3, parent=os.getpid(), warns_at=6)
    assert shared.to_dict() == alone.to_dict()


def test_a_short_run_starts_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_SECONDS_TO_START", 3600)
    report(2, fees=[1, 2, 3])
    assert processes_seen(tmp_path) == {os.getpid()}


def test_python_starts_no_process_unless_it_is_asked_to(tmp_path):
    report(None, fees=[1, 2, 3])
    assert processes_seen(tmp_path) == {os.getpid()}


def test_a_claim_across_a_parameter_sees_every_setting():
    (rising,) = report(2, ["value increasing in fee"], [1, 2, 3, 4]).checks
    assert rising.status == "pass"
    assert rising.cases == 3 * 9


def test_a_claim_of_the_user_sees_the_settings_in_order():
    fees = []

    def notes_the_fee(at, n):
        fees.append(at.parameters.fee)
        return True

    assert report(2, [notes_the_fee], [1, 2, 3]).passed
    assert list(dict.fromkeys(fees)) == [1, 2, 3]


def test_a_model_that_cannot_be_sent_stays_in_this_process():
    lock = threading.Lock()

    def make(rent=1):
        with lock:
            return mdpbuild.Model.from_functions(
                0, lambda n: ["stay"], lambda n, a: [(1, min(n + 1, 3), rent * n)], horizon=2
            )

    found = mdpvalidate.check_structure(
        make, ["value increasing in state"], vary={"rent": [1, 2, -1]}, jobs=2
    )
    assert [point["status"] for point in found.checks[0].points] == ["pass", "pass", "fail"]


def test_no_processes_are_refused():
    with pytest.raises(mdpbuild.InputError, match="jobs"):
        report(0)
