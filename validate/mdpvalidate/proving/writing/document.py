"""The whole document: the model, the theorems, the lemma behind them, and the proofs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath

from mdpbuild._support.files import PathLike, atomic_write, require_writable
from mdpbuild.errors import InputError
from mdpvalidate.proving.certificates import Certificate, Induction
from mdpvalidate.proving.results import ProofReport, ProofResult
from mdpvalidate.proving.writing import theorems
from mdpvalidate.proving.writing.arguments import (
    Writer,
    base_case,
    extent,
    induction_step,
    left_side,
)
from mdpvalidate.proving.writing.blocks import (
    Block,
    paragraph,
    to_html,
    to_latex,
    to_markdown,
    words,
)
from mdpvalidate.proving.writing.equation import has_zero_terminal_values, model_section, scale
from mdpvalidate.proving.writing.formulas import AT_LEAST, RATE, Notation, times

_FORMATS = {".tex": to_latex, ".md": to_markdown}


def require_proof_path(path: PathLike) -> None:
    """Refuse a path now, and not after the work is done."""
    if PurePath(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a proof is LaTeX or Markdown. End the name in .tex or .md.")
    require_writable(path)


def write_proof(report: ProofReport, path: PathLike) -> None:
    require_proof_path(path)
    text = _FORMATS[PurePath(path).suffix.lower()](list(_document(report)))
    with atomic_write(path) as stream:
        stream.write(text)


def proof_html(report: ProofReport) -> str:
    """The proofs, as a section of the report's page. The page itself lists the other claims."""
    return to_html(list(_proved(report)))


def _document(report: ProofReport) -> Iterator[Block]:
    source = PurePath(report._source or "a model").name  # With its folders it may not fit a line.
    yield Block("title", words("The structure of {}", source))
    yield from _proved(report)
    others = [each for each in report.checks if each.certificate is None]
    if report.is_survey and len(others) < len(report.checks):
        return
    if others:
        yield Block("section", ("What is not proved",))
    for result in others:
        yield paragraph("{}. {}", result.name, _why_not(result), lead=f"{result.status.title()}:")


def _why_not(result: ProofResult) -> str:
    example = result.counterexample
    if example is None:
        return result.reason or ""
    place = [str(example.scenario)]
    if example.state is not None:
        place.append(f"state {example.to_dict()['state']}")
    if example.horizon is not None:
        place.append(f"horizon {example.horizon}")
    note = f": {example.note}" if example.note else ""
    return f"It fails at {', '.join(filter(None, place))}{note}."


def _proved(report: ProofReport) -> Iterator[Block]:
    proved = [(each, each.certificate) for each in report.checks if each.certificate]
    if not proved:
        return
    model = proved[0][1].model
    # An inequality's step needs only its own certificate's inequalities, so their union holds.
    inductions: dict[str, Induction] = {}
    for _, certificate in proved:
        assert certificate.model == model, "the claims of a report are about one model"
        for induction in certificate.inductions:
            first = inductions.setdefault(induction.inequality.name, induction)
            assert first.inequality == induction.inequality, "a name stands for one inequality"
    writer = Writer(Notation(model), {name: count for count, name in enumerate(inductions, 1)})
    yield from model_section(writer.notation, _fixed_parameters(report, model.parameters))
    yield from _results(writer, proved)
    if inductions:
        yield from _lemma(writer, list(inductions.values()))
    yield Block(
        "section", ("Proofs of the theorems" if len(proved) > 1 else "Proof of the theorem",)
    )
    for count, (_, certificate) in enumerate(proved, 1):
        opening, *rest = theorems.proof(writer, certificate)
        yield replace(opening, lead=f"Proof of Theorem {count}.")
        yield from rest
    if model.rate is not None:
        yield _remark_on_rate(writer.notation)
    yield paragraph(
        "A program found this proof from the model's code. A separate program has confirmed each "
        "identity in exact arithmetic, and that the cases cover every state and every choice of "
        "actions. The reader should check that the equations describe the intended model.",
        lead="How this was checked.",
    )


def _fixed_parameters(report: ProofReport, free: Sequence[str]) -> str:
    values = report.scenarios[0].to_dict() if report.scenarios else {}
    return ", ".join(f"{key} = {value}" for key, value in values.items() if key not in free)


def _results(writer: Writer, proved: Sequence[tuple[ProofResult, Certificate]]) -> Iterator[Block]:
    yield Block("section", ("Results",))
    for count, (_, certificate) in enumerate(proved, 1):
        yield paragraph("{}", theorems.statement(writer, certificate), lead=f"Theorem {count}.")
    counts_of: dict[str, list[str]] = {}
    for count, (result, _) in enumerate(proved, 1):
        for sentence in result.carries_over:
            counts_of.setdefault(sentence, []).append(str(count))
    if counts_of:
        yield paragraph("The induction covers finite horizons only.", lead="Infinite horizons.")
    for sentence, counts in counts_of.items():
        which = f"Theorem{'s' if len(counts) > 1 else ''} {', '.join(counts)}: "
        yield Block("item", words("{}{}", which if len(proved) > 1 else "", sentence))


def _remark_on_rate(notation: Notation) -> Block:
    state = notation.model.state
    increase = notation.increase
    return paragraph(
        "The theorems hold for any larger rate {} as well. That covers any parameters at which {} "
        "would be 0. The increase adds {} to each {}. So no difference between two actions "
        "changes, and the step for a part of the lemma gains {} times that part's own {}, which is "
        "at least 0.",
        RATE + " + " + increase,
        scale(notation),
        times([increase, notation.value_at(state)]),
        notation.q(state, notation.action),
        increase,
        notation.hypothesis.sub(notation.time),
        lead="The uniformisation rate.",
    )


def _lemma(writer: Writer, inductions: Sequence[Induction]) -> Iterator[Block]:
    notation = writer.notation
    state = notation.model.state
    yield Block("section", ("The induction",))
    yield paragraph("For every {}:", notation.time + AT_LEAST + "0", lead="Lemma.")
    for label, induction in enumerate(inductions, 1):
        inequality = induction.inequality
        definition = notation.left_side(label, state) + " := " + left_side(notation, inequality)
        yield paragraph(
            "({}) {} {} ({}).",
            str(label),
            definition + AT_LEAST + "0",
            extent(notation, inequality.offsets),
            inequality.name,
        )
    yield paragraph("The proof is by induction on {}, for all parts together.", notation.time)

    yield Block("subsection", ("The base case",))
    has_constants = any(each.inequality.constant for each in inductions)
    if has_zero_terminal_values(notation) and not has_constants:
        yield paragraph("As {}, every left side is 0.", notation.value.sub("0") + " = 0")
    else:
        for label, induction in enumerate(inductions, 1):
            yield paragraph("By the terminal values:", lead=f"Part ({label}).")
            yield from base_case(writer, induction)

    yield Block("subsection", ("The step",))
    yield paragraph(
        "Suppose that the lemma holds for {}, and consider a left side for {}. Each value with a "
        "{} sign is attained by an optimal action, and we treat every possible such action. Each "
        "value with a {} sign is bounded by choosing any action, or any mixture of actions. The "
        "equalities below follow from the equations for {}. On their right sides, every factor is "
        "nonnegative in the case at hand, and each {} is evaluated at a state where the lemma "
        "applies.",
        notation.time,
        notation.next_time,
        "minus" if notation.model.maximize else "plus",
        "plus" if notation.model.maximize else "minus",
        notation.action_value.sub(notation.time),
        notation.hypothesis.sub(notation.time),
    )
    for label, induction in enumerate(inductions, 1):
        yield Block(
            "subsection", words("The step for ({}), {}", str(label), induction.inequality.name)
        )
        yield from induction_step(writer, induction)
