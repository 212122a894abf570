"""`mdpvalidate prove`, as a user runs it."""

from xml.etree import ElementTree

import pytest

MODELS = """\
from mdpbuild import Model

def machine(price=6, risk=0.3, slope=0):
    def outcomes(wear, action):
        if action == "<mend>":
            return [(1, 0, price + slope * wear)]
        return [(risk, min(wear + 1, 9), wear), (1 - risk, wear, wear)]
    return Model.from_functions(0, lambda wear: ["run", "<mend>"], outcomes, variables=["wear"])

def typed():
    def outcomes(wear, action):
        return [(1, min(wear + 1, 9), wear if isinstance(wear, int) else 0)]
    return Model.from_functions(0, lambda wear: ["run"], outcomes, variables=["wear"])
"""
THRESHOLD = ("--claim", "policy threshold in wear")
INCREASING = ("--claim", "value increasing in wear")


@pytest.fixture(autouse=True)
def models(tmp_path):
    (tmp_path / "m.py").write_text(MODELS)


def test_a_proved_claim_passes_in_every_form(run, tmp_path):
    line = "mdpvalidate prove m.py:machine --range price=0: --set risk=1/3"
    done = run(f"{line} --html r.html --junit r.xml --proof r.md --json", *THRESHOLD)
    assert done.status == 0
    assert done.json["verdict"] == "passed"
    assert done.json["domain"] == ["wear=0:9"]
    assert done.json["checks"][0]["status"] == "proved"
    page = (tmp_path / "r.html").read_text()
    assert "Theorem 1" in page
    assert "<mend>" not in page
    assert "Theorem 1" in (tmp_path / "r.md").read_text()
    suite = ElementTree.parse(tmp_path / "r.xml").find("testsuite")
    assert [suite.get(name) for name in ("tests", "failures", "errors")] == ["1", "0", "0"]


def test_a_refuted_claim_fails_with_a_command_that_shows_it(run):
    done = run("mdpvalidate prove m.py:machine --range slope=-9:0", *INCREASING)
    assert done.status == 1
    assert "REFUTED" in done.out
    assert "mdpvalidate structure m.py:machine" in done.out
    assert done.out.endswith("FAILED: value increasing in wear\n")


def test_an_open_claim_names_the_construct_and_its_line(run, tmp_path):
    done = run("mdpvalidate prove m.py:typed --junit r.xml", *INCREASING)
    assert done.status == 1
    assert "m.py, line 12: the prover cannot follow the function isinstance" in " ".join(
        done.out.split()
    )
    assert "INCONCLUSIVE" in done.out
    assert "isinstance" in ElementTree.parse(tmp_path / "r.xml").find("*/*/error").get("message")


def test_without_a_claim_it_lists_what_it_can_prove(run):
    done = run("mdpvalidate prove m.py:machine --range price=0: --domain wear=0:9")
    assert done.status == 0
    assert done.out.endswith("SURVEY: 4 claims proved.\n")


def test_a_range_that_cannot_be_read_or_met_is_refused(run):
    run("mdpvalidate prove m.py:machine --range price=5").refused("LOW:HIGH")
    run("mdpvalidate prove m.py:machine --range price=0:1 --assume price>1").refused("meets")
    run("mdpvalidate prove m.py:machine --proof m.py").refused("m.py")
