"""Modes in the state, entries of actions, symmetric queues, and the time limit."""

import enum
import itertools
import time
from dataclasses import replace

import pytest

import mdpvalidate
from mdpbuild import Model
from mdpbuild.errors import InputError
from mdpvalidate.proving.checker import InvalidCertificate, check_certificate
from textbook_models import CHANCE, FROM_0, machine


def only(source, claim, **keywords):
    (check,) = mdpvalidate.prove(source, claim, **{"random": 1, **keywords}).checks
    return check


class Channel(enum.Enum):
    BAD = "bad"
    GOOD = "good"


def updates(stay=0.7, price=3):
    """The age of information over a Gilbert-Elliott channel."""

    def outcomes(state, send):
        age, channel = state
        after = 1 if send and channel is Channel.GOOD else age + 1
        for following in Channel:
            chance = stay if following is channel else 1 - stay
            yield chance, (after, following), age + price * send

    return Model.from_functions(
        (1, Channel.GOOD), lambda state: [0, 1], outcomes, variables=["age", "channel"]
    )


def phases(slope=1, rare=0):
    """The cost rises with n, but for a `slope` below 0 in the last of three phases."""

    def outcomes(state, action):
        n, phase = state
        following = {"a": "b", "b": "c", "c": "c", "d": "d"}[phase]
        cost = {"c": slope * n, "d": -n}.get(phase, n)
        return [(1 - rare, (min(n + 1, 5), following), cost), (rare, (n, "d"), cost)]

    return Model.from_functions((0, "a"), lambda state: [0], outcomes, variables=["n", "phase"])


def test_a_mode_may_be_an_enum_member(tmp_path):
    ranges = {"stay": CHANCE, "price": FROM_0}
    path = tmp_path / "proof.md"
    report = mdpvalidate.prove(updates, "policy threshold in age", ranges=ranges, proof=path)
    assert report.passed
    assert report.domain == ("age=1:", "channel=0:1")
    assert "The values of channel are numbered: 0 for BAD, 1 for GOOD." in report.notes
    assert "0 for " in path.read_text()


def test_a_claim_must_hold_in_every_mode():
    claim = "value increasing in n"
    assert only(phases, claim, ranges={"slope": FROM_0}).status == "proved"
    assert only(phases, claim, ranges={"slope": (-1, 1)}, random=20).status == "refuted"


def test_a_mode_that_only_other_parameters_reach_is_not_overlooked():
    check = only(phases, "value increasing in n", ranges={"rare": CHANCE})
    assert check.status == "open"
    assert "a mode that the start does not reach" in check.reason


def test_an_end_state_with_a_mode_is_in_the_box():
    def outcomes(state, action):
        return [(1, (state[0] + 1, "on"), 1 + 9 * state[0])]

    model = Model.from_functions(
        (0, "on"), lambda s: [0], outcomes, absorbing=lambda s: s[0] == 3, variables=["n", "mode"]
    )
    assert only(model, "value increasing in n").status == "refuted"


def test_a_mode_has_no_order_and_no_range():
    assert "not strings" in only(phases, "value increasing in phase").reason
    with pytest.raises(InputError, match="takes no range"):
        mdpvalidate.prove(phases, domain={"phase": (0, 1)})


def rationing(high=10, low=3):
    """Ha (1997): whether to produce, and whether to serve the cheaper of two classes."""

    def rates(x, action):
        produces, serves = action
        yield produces, x + 1, 0
        yield (0.3, x - 1, 0) if x > 0 else (0.3, x, high)
        yield (0.4, x - 1, 0) if x > 0 and serves else (0.4, x, low)

    actions = list(itertools.product([0, 1], repeat=2))
    return Model.from_rates(0, lambda x: actions, rates, lambda x, action: x, variables=["x"])


@pytest.fixture(scope="module")
def rationed(tmp_path_factory):
    path = tmp_path_factory.mktemp("proofs") / "proof.md"
    claims = ["policy[0] decreasing in x", "policy[1] threshold in x", "policy[0] increasing in x"]
    report = mdpvalidate.prove(rationing, claims, ranges={"high": (3, None)}, random=1, proof=path)
    return report, path.read_text()


def test_each_entry_of_an_action_has_its_own_shape(rationed):
    report, written = rationed
    assert [check.status for check in report.checks] == ["proved", "proved", "refuted"]
    assert "its action[1] at most once as x rises, from 0 to 1" in report.checks[1].statement
    assert "by their entry 1 alone" in written


@pytest.mark.parametrize("entry", [None, 1, 2, -2])
def test_a_proof_for_one_entry_is_none_for_another(rationed, entry):
    certificate = rationed[0].checks[0].certificate
    with pytest.raises(InvalidCertificate):
        check_certificate(replace(certificate, goal=replace(certificate.goal, entry=entry)))


def test_a_claim_on_an_entry_that_the_actions_lack():
    assert "has no entry 0" in only(machine, "policy[0] increasing in wear").reason


def test_a_policy_claim_that_the_numbers_rule_out_says_where():
    (check,) = [
        each for each in mdpvalidate.prove(machine).checks if "policy decreasing" in each.name
    ]
    assert "the optimal action rises in wear at wear=" in check.reason


def test_a_lemma_may_be_a_chain():
    chain = "0 <= V(wear + 1) - V(wear) <= 0"
    report = mdpvalidate.prove(machine, "value increasing in wear", lemmas=chain)
    (note,) = report.notes
    assert note.startswith("No proof uses lemma 2")


@pytest.mark.slow
def test_join_the_shortest_queue_with_the_queues_in_order():
    def in_order(x, y):
        return min(x, y), abs(x - y)

    def rates(state, action):
        x = state[0]
        y = state[0] + state[1]
        yield 1, in_order(x + 1, y) if action == "shortest" else in_order(x, y + 1), 0
        yield 2, in_order(max(x - 1, 0), y), 0
        yield 2, in_order(x, max(y - 1, 0)), 0

    model = Model.from_rates(
        (0, 0),
        lambda state: ["shortest", "longest"],
        rates,
        lambda state, action: 2 * state[0] + state[1],
        variables=["shorter", "gap"],
    )
    assert only(model, "action shortest optimal").status == "proved"


@pytest.mark.slow
def test_components_that_are_sold_together_are_complements():
    """Benjaafar and ElHafsi (2006): assemble to order, with lost sales."""

    def rates(state, makes):
        x, y = state
        yield makes[0], (x + 1, y), 0
        yield makes[1], (x, y + 1), 0
        yield (1, (x - 1, y - 1), 0) if min(state) > 0 else (1, state, 9)

    actions = list(itertools.product([0, 1], repeat=2))
    model = Model.from_rates(
        (0, 0), lambda state: actions, rates, lambda state, makes: sum(state), variables=["x", "y"]
    )
    check = only(model, "value submodular in x,y")
    assert check.status == "proved"
    assert any(each.startswith("falls by at most 9 in x+y") for each in check.hypothesis)


@pytest.mark.slow
def test_the_time_limit_interrupts_the_search_within_one_setting():
    finished = []

    def outcomes(state, action):
        time.sleep(20)
        finished.append(state)
        return [(1, state, 0)]

    # With four variables the prover gives up at once, and the search has all the time.
    model = Model.from_functions((0, 0, 0, 0), lambda state: [0], outcomes, variables=[*"abcd"])
    report = mdpvalidate.prove(model, "value increasing in a", time_limit=1)
    assert not finished
    assert report.checks[0].status == "open"
    assert "Raise --time-limit" in report.notes[-1]
