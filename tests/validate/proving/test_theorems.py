"""The classical theorems are proved, and their certificates bear no change."""

import random
import runpy
from dataclasses import fields, is_dataclass, replace

import pytest

import mdpvalidate
from mdpvalidate.proving.certificates import Case, Impossible, Summand
from mdpvalidate.proving.checker import InvalidCertificate, check_certificate
from places import EXAMPLES

THEOREMS = runpy.run_path(str(EXAMPLES / "theorems.py"))["THEOREMS"]


def damages(part):
    """For each place in a certificate, a function that makes it wrong there."""
    if isinstance(part, Summand):
        yield lambda: replace(part, weight=part.weight * 2)
    if isinstance(part, Case) and part.steps:
        yield lambda: Impossible()
        yield lambda: replace(part, steps=part.steps[1:])
    if isinstance(part, tuple):
        for index, entry in enumerate(part):
            for damage in damages(entry):
                yield lambda i=index, damage=damage: (*part[:i], damage(), *part[i + 1 :])
    elif is_dataclass(part):
        for name in (each.name for each in fields(part) if each.name != "model"):
            for damage in damages(getattr(part, name)):
                yield lambda name=name, damage=damage: replace(part, **{name: damage()})


@pytest.mark.slow
@pytest.mark.parametrize("name", THEOREMS)
def test_a_classical_theorem(name):
    report = mdpvalidate.prove(**THEOREMS[name], time_limit=600)
    assert [check.status for check in report.checks] == ["proved"] * len(THEOREMS[name]["claims"])
    every_damage = list(damages(report.checks[-1].certificate))
    for damage in random.Random(name).sample(every_damage, 5):
        with pytest.raises(InvalidCertificate):
            check_certificate(damage())


def test_the_example_runs_as_a_script(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["theorems.py", "two_speeds"])
    runpy.run_path(str(EXAMPLES / "theorems.py"), run_name="__main__")
    assert "PASSED: 2 claims proved" in capsys.readouterr().out
