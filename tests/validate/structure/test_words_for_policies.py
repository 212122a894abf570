"""A policy that never changes has no threshold, and the report says what it does."""

import mdpbuild
import mdpvalidate


def offers(fee=1, actions=("accept", "reject"), top=4):
    """Accepting in state n costs n less the fee, and rejecting costs nothing."""

    def outcomes(n, action):
        return [(1, min(n + 1, top), n - fee if action == actions[0] else 0)]

    return mdpbuild.Model.from_functions(0, lambda n: actions, outcomes, variables=["n"], horizon=1)


def report(claim="policy threshold in n", **options):
    return mdpvalidate.check_structure(offers, [claim], **options)


def test_the_text_names_the_action_and_json_has_null():
    found = report(vary={"fee": [-1, 2.5, 9]})
    assert "holds (always reject) at fee=-1" in str(found)
    assert "holds with threshold = 3 at fee=2.5" in str(found)
    assert "holds (always accept) at fee=9" in str(found)
    points = found.to_dict()["checks"][0]["points"]
    assert [point["found"]["threshold"] for point in points] == [None, 3, None]


def test_settings_that_keep_different_actions_do_not_share_a_remark():
    row = next(line for line in str(report(vary={"fee": [-1, 9]})).splitlines() if "2 of 2" in line)
    assert "always" not in row


def test_the_words_reach_no_further_than_the_judged_states():
    found = report(parameters={"fee": 3.5}, where={"n": (0, 2)})
    assert "always accept for n from 0 to 2" in str(found)


def test_actions_that_are_numbers():
    parameters = {"fee": -1, "actions": (1, 0)}
    assert "always take action 0" in str(report(parameters=parameters))
    assert "never order" in str(report("policy (s,S) in n", parameters=parameters))
