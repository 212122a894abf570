"""Scenario files and overrides."""

import json
from fractions import Fraction

import pytest

from brute_force import random_scenario
from mdpbuild import InputError, InputWarning, load_scenario

FIG5 = """max_deadline = 5
horizon = 1000
agent_probability = 0.8
service_probability = "3/5"
offload_cost = 1
penalty_cost = 3
arrivals = "uniform"
"""
SYMBOLS = {"n": 5, "T": "1e3", "P_A": "0.8", "Mu": 0.6, "c_o": 1.0, "C_P": "3", "p0": "1/6"}


@pytest.fixture
def read(tmp_path):
    def read_file(content, name="scenario.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(tmp_path / name)

    return read_file


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (FIG5, "s.toml"),
        ("\ufeff" + FIG5.replace("\n", "\r\n"), "s.TOML"),
        (FIG5.encode("utf-16"), "s.toml"),
        (FIG5.replace(" ", "\N{NO-BREAK SPACE}"), "s.toml"),
        (b"# caf\xe9\n" + FIG5.upper().encode(), "s.txt"),
        (FIG5.replace("0.8", '"80%"').replace("= 5", '= "5"'), "s.toml"),
        (json.dumps(SYMBOLS), "s.json"),
        ("\ufeff" + json.dumps(SYMBOLS, indent=2), "s"),
    ],
)
def test_files_as_people_save_them(read, content, name):
    scenario = read(content, name)
    assert scenario == load_scenario("fig5") and scenario.exact == load_scenario("FIG5").exact


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FIG5 + "penalty = 3", "unknown key 'penalty'. Did you mean penalty_cost"),
        (FIG5 + "N = 5", "given twice"),
        (FIG5 + "p_0 = 0.5", "not both"),
        (FIG5.replace('"uniform"', "[0.2, 0.2, 0.2, 0.2, 0.2]"), "5 entries.*leave out p_0"),
        (FIG5.replace('"uniform"', "[0.3, 0.3, 0.3, 0, 0, 0]"), "sum to 0.9"),
        (FIG5.replace("0.8", "nan"), "agent_probability.*finite"),
        (FIG5.replace("0.8", "1.5"), "from 0 to 1"),
        (FIG5.replace("0.8", "true"), "agent_probability"),
        (FIG5.replace("= 3", "= -3"), "negative"),
        (FIG5.replace("= 5", "= 2.5"), "whole number"),
        (FIG5.replace("1000", "0"), "at least 1"),
        (FIG5.replace('"3/5"', "3/5"), "not valid TOML.*line 4"),
        ("", "missing max_deadline"),
    ],
)
def test_bad_files(read, content, words):
    with pytest.raises(InputError, match=f"scenario.toml.*{words}"):
        read(content)


def test_rounded_probabilities_are_scaled_with_a_warning():
    with pytest.warns(InputWarning, match="1.0002"):
        scenario = load_scenario("fig5", p=[0.1667] * 6)
    assert scenario.exact.arrivals == (Fraction(1, 6),) * 6


def test_overrides_keep_or_replace_the_form_of_the_arrivals():
    assert load_scenario("fig8", N=3).p == (0.25,) * 4
    assert load_scenario(load_scenario("fig4"), N=2).p == (0.5, 0.25, 0.25)
    assert load_scenario("fig4", N=2, p="0.5,0.2,0.3").p == (0.5, 0.2, 0.3)


@pytest.mark.parametrize("seed", range(20))
def test_a_scenario_survives_json(read, seed):
    scenario = random_scenario(seed, variants=True)
    assert read(json.dumps(scenario.to_dict()), "s.json").exact == scenario.exact


def test_costs_may_lie_at_their_limits():
    scenario = load_scenario("fig4", C_o="1e-100", C_p="1e100")
    assert (scenario.C_o, scenario.C_p) == (1e-100, 1e100)
