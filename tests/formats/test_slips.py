"""Files with a slip in them, or a part missing, which would otherwise give a wrong figure."""

import pytest
from pytest import approx

import mdpbuild
from mdpbuild import InputError, InputWarning, Model
from model_samples import READABLE, export_quietly, tar_members, values, write_pump, write_tar

HEADER = "state,action,next_state,probability,cost\n"


def table(*moves):
    """A table in which each of the `moves`, such as "a>b", is an action of its own."""
    rows = (f"{move.replace('>', f',{number},')},1,1\n" for number, move in enumerate(moves))
    return HEADER + "".join(rows)


@pytest.mark.parametrize(
    "slip", ["flodoed", "floded", "floooded", "flooted", "flooded2", "flod_ed"]
)
def test_a_misspelt_successor_is_refused(saved, slip):
    with pytest.raises(InputError, match=rf"'flooded' \(line 3\) cannot be reached, and '{slip}'"):
        mdpbuild.load(saved(table(f"dry>{slip}", "flooded>dry")))


def test_a_misspelt_state_among_very_many_is_refused(saved):
    moves = [f"cell{n}>gone{n}" for n in range(400)]
    with pytest.raises(InputError, match=r"'wet' .* 'wte'"):
        mdpbuild.load(saved(table("dry>wte", "wet>dry", *moves)))


def test_an_unreachable_state_of_another_case_is_refused(saved):
    with pytest.raises(InputError, match=r"'Wet' \(line 4\) .* 'wet' \(line 2\) only by case"):
        mdpbuild.load(saved(table("dry>wet", "wet>wet", "Wet>dry")))


@pytest.mark.parametrize(("name", "slip"), [("dry", "DRY"), ("too wet", "too_wet"), ("1", "01")])
def test_an_end_that_spells_another_state_is_refused(saved, name, slip):
    with pytest.raises(InputError, match=f"'{slip}' .* has no rows, but"):
        mdpbuild.load(saved(table(f"{name}>other", f"other>{slip}")))


def test_states_of_two_cases_that_are_both_reached_are_read(saved):
    assert list(mdpbuild.load(saved(table("a>A", "A>a"))).states) == ["a", "A"]


@pytest.mark.parametrize(
    ("end", "unreachable"), [("room2", "room3"), ("B", "C"), ("sold", "spare"), ("7", "8")]
)
def test_ends_are_listed(saved, end, unreachable):
    with pytest.warns(InputWarning, match=f"are ends, .*: {end}, lost$"):
        mdpbuild.load(saved(table(f"0>{end}", "0>lost", f"{unreachable}>0")))


def test_a_last_reward_without_a_line_break_may_be_cut_off(tmp_path):
    whole = values(mdpbuild.load(write_pump(tmp_path, ".tra")))
    path = write_pump(tmp_path, ".trew", "2 0 2 7.25\n", "2 0 2 7.25")
    with pytest.raises(InputError, match=r"pump.trew: its last line has no line break"):
        mdpbuild.load(path)
    path.write_text(path.read_text().rstrip())  # So its author ends no file with one.
    assert values(mdpbuild.load(path)) == approx(whole)


def test_a_pexp_that_stops_between_its_rewards_is_refused(tmp_path):
    text = '# Transitions (DTMC)\n1 1\n0 0 1\n# Reward structure "r"\n# State rewards\n1 1\n0 2\n'
    path = tmp_path / "m.pexp"
    path.write_text(text)
    with pytest.raises(InputError, match="may be cut off"):
        mdpbuild.load(path)
    path.write_text(text + '# Reward structure "r"\n# Transition rewards\n1 0\n')
    assert values(mdpbuild.load(path)) == approx([10])


def test_a_umb_without_the_rewards_that_it_promises_is_refused(tmp_path):
    (path,) = mdpbuild.export(mdpbuild.from_toolbox([[[1.0]]], [2]), tmp_path / "m.umb")
    members = tar_members(path)
    write_tar(path, {name: data for name, data in members.items() if "rewards" not in name})
    with pytest.raises(InputError, match="promises rewards on choices"):
        mdpbuild.load(path)


def countdown(start):
    """Each of 4 days costs 2, and what is left at the end costs 80."""

    def outcomes(state, action):
        return [(1, (state[0], state[1] + 1), 2)]

    options = {"clock": "day", "horizon": 4, "discount": 0.5, "terminal": lambda state: 80}
    model = Model.from_functions(start, lambda s: [0], outcomes, variables=["x", "day"], **options)
    return mdpbuild.build(model)


@pytest.mark.parametrize("x", [0, "idle"])
@pytest.mark.parametrize("suffix", READABLE)
def test_an_export_keeps_its_clock(tmp_path, suffix, x):
    export_quietly(countdown((x, 0)), tmp_path / f"m{suffix}")
    mdp = mdpbuild.load(tmp_path / f"m{suffix}")
    assert mdpbuild.solve(mdp).value((x, 2)) == approx(2 + 1 + 20)
    if suffix in (".drn", ".tra"):
        assert mdpbuild.solve(mdp, solver="exact").value((x, 3)) == 2 + 40


def test_a_table_says_that_it_holds_no_clock(tmp_path):
    with pytest.warns(InputWarning) as caught:
        mdpbuild.export(countdown((0, 0)), tmp_path / "m.csv")
    assert "the clock" in str(caught[0].message)
