"""A written proof says what the certificate says, and compiles."""

import re
import shutil
import subprocess
from fractions import Fraction

import pytest

import mdpvalidate
from mdpbuild import InputError, Model
from mdpvalidate.proving.writing.document import write_proof
from mdpvalidate.report.html import to_html
from places import EXAMPLES

HOSTILE = r"<b>$\input{x}_%#&*é"


@pytest.fixture(scope="module")
def machine():
    claims = ["value increasing in wear", "policy threshold in wear", "value convex in wear"]
    ranges = {"price": (0, None), "risk": (0, 1)}
    return mdpvalidate.prove(f"{EXAMPLES}/machine.py:make", claims, ranges=ranges, random=5)


def awkward_queue(mu=2, V=1, unit_price=3, interest=0.1, note=HOSTILE):
    """Rewards, rates, a discount and a quotient, under names that the proof would use."""

    def rates(t, action):
        if action == HOSTILE:
            yield 1, t + 1, unit_price / mu
        if t > 0:
            yield mu, t - 1, 0

    def running(t, action):
        return -V * t

    return Model.from_rates(
        0, lambda t: [HOSTILE, "no"], rates, running, interest, maximize=True, variables=["t"]
    )


@pytest.fixture(scope="module")
def awkward():
    ranges = {"mu": (1, 5), "V": (0, None), "unit_price": (0, None), "interest": (0, 1)}
    return mdpvalidate.prove(awkward_queue, ["policy threshold in t"], ranges=ranges)


def repairs(p=0.5):
    """Terminal values, a discount, and a reset to compare with."""

    def outcomes(n, action):
        if action == "clear":
            return [(1, 0, n)]
        return [(p, n + 1, n), (1 - p, n, n)]

    return Model.from_functions(
        0,
        lambda n: ["keep", "clear"],
        outcomes,
        discount=0.9,
        terminal=lambda n: 2 * max(n, 3),
        variables=["n"],
    )


@pytest.fixture(scope="module")
def survey():
    return mdpvalidate.prove(repairs, ranges={"p": (0, 1)})


def written(report, path):
    write_proof(report, path)
    return path.read_text()


def plain(tex):
    """A formula without its fonts, braces and spaces."""
    return re.sub(r"\\mathit|\\texttt|\\thinspace|\\cdot|\\,|[{}\s$]", "", tex)


def test_the_proof_for_the_machine(machine, tmp_path):
    """The expected lines were worked out from the model on paper."""
    text = plain(written(machine, tmp_path / "proof.md"))
    for line in [
        r"0 \le wear \le 9",
        r"price \ge 0 and 0 \le risk \le 1",
        r"Q_t(wear; run) = wear + (1 - risk) V_t(wear) + risk V_t(wear + 1)",
        r"Q_t(9; mend) = price + V_t(0)",
        r"H_t^(1)(wear) := V_t(wear + 1) - V_t(wear) \ge 0 for 0 \le wear \le 8",
        r"As V_0 = 0, every left side is 0",
        r"**Case 1:** wear = 8. - If action run is optimal at 9, take run at 8",
        r"H_t+1^(1)(8) \ge Q_t(9; run) - Q_t(8; run) = 1 + (1 - risk) H_t^(1)(8) \ge 0",
        r"Q_t(wear + 1; run) - Q_t(wear; run) = 1 + ",
        r"Order the actions as run < mend",
        r"long-run average",
        r"**Refuted:** value convex in wear. It fails at",
    ]:
        assert plain(line) in text


def test_terminal_values_a_discount_and_sums_of_hypotheses(survey, tmp_path):
    text = plain(written(survey, tmp_path / "proof.md"))
    assert plain(r"Q_t(n; clear) = n + 0.9 V_t(0)") in text
    assert plain(r"V_0(n) = 2 n if n \ge") in text
    assert plain(r"H_0^(1)(n) = 2 \ge 0") in text
    assert plain(r"\sum_j=0^n H_t^(1)(j)") in text
    assert plain("the action clear is optimal in every state that has it") in text
    assert plain("What is not proved") not in text


def test_the_proofs_own_letters_avoid_the_models_names(awkward, tmp_path):
    text = plain(written(awkward, tmp_path / "proof.tex"))
    assert plain(r"(\Lambda + interest) J_k+1(t) = \max_u Q_k(t; u)") in text


def test_end_states_and_a_distribution(tmp_path):
    def work(chances=(0.5, 0.5), price=2):
        def outcomes(left, hurry):
            if hurry:
                return [(1, left - 1, left + price)]
            return [(chances[0], left - 1, left), (chances[1], left, left)]

        return Model.from_functions(
            5, lambda left: [0, 1], outcomes, absorbing=lambda left: left == 0, variables=["left"]
        )

    report = mdpvalidate.prove(work, ranges={"chances": "probabilities"}, domain={"left": (0, 5)})
    text = plain(written(report, tmp_path / "proof.md"))
    assert plain("If left = 0, then the process has ended, and > Q_t(0; stay) = V_t(0).") in text
    assert plain(r"0 \le chances[0] \le 1") in text
    assert plain("These parameters are fixed: price = 2.") in text
    assert plain("V_t is nondecreasing in left") in text


def test_a_variable_with_one_value_left_is_named_and_the_cases_ascend(tmp_path):
    source = f"{EXAMPLES}/theorems.py:slow_server"
    report = mdpvalidate.prove(source, "policy threshold in n")
    text = plain(written(report, tmp_path / "proof.md"))
    assert plain(r"for n \ge 0 and busy = 0 (supermodular") in text
    assert plain("**Case 1:** n = 0 and busy = 0.") in text
    assert plain("**Case 1:** n = 1 and busy = 0.") not in text


def test_an_end_that_is_no_state_of_the_proof(tmp_path):
    def outcomes(best, action):
        return [(1, "sold", best)] if action == "sell" else [(1, min(best + 1, 4), -1)]

    model = Model.from_functions(
        0, lambda best: ["wait", "sell"], outcomes, absorbing=lambda s: s == "sold", maximize=True
    )
    text = written(mdpvalidate.prove(model), tmp_path / "proof.md")
    assert "the rest leads to an end state whose value is 0" in text


def test_a_users_text_stays_text(awkward, tmp_path):
    assert r"\input{x}" not in written(awkward, tmp_path / "proof.tex")
    assert "<b>" not in written(awkward, tmp_path / "proof.md")
    page = to_html(awkward)
    assert "<b>$" not in page
    assert "<code>&lt;b&gt;$" in page
    assert "The base case" in page


def test_an_open_claim_shows_its_reason(tmp_path):
    path = tmp_path / "proof.md"
    report = mdpvalidate.prove(
        repairs, "value increasing in n", time_limit=Fraction(1, 10**6), proof=path
    )
    assert f"**Open:** value increasing in n. {report.checks[0].reason}" in path.read_text()
    assert "Theorem" not in path.read_text()


@pytest.mark.parametrize("name", ["proof.pdf", "proof", "nowhere/proof.tex"])
def test_a_path_that_cannot_take_a_proof(name, tmp_path):
    with pytest.raises(InputError, match=r"\.tex or \.md|no directory"):
        mdpvalidate.prove(repairs, proof=tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", ["machine", "awkward", "survey"])
def test_the_latex_compiles(name, request, tmp_path):
    write_proof(request.getfixturevalue(name), tmp_path / "proof.tex")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "proof.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull \\hbox" not in done.stdout
    assert (tmp_path / "proof.pdf").stat().st_size > 0
