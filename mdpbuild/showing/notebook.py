"""A solved stage in a notebook's cell."""

from html import escape

from mdpbuild._support.plotting import png_address
from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.starts import initial_of
from mdpbuild.showing.plots import draw_stage
from mdpbuild.showing.runs import policy_lines
from mdpbuild.solvers.stage import Stage

_MOST_LINES = 8
_DIGITS = 12


def stage_html(stage: Stage, solver: str, shown: Array, digits: int | None, note: str) -> str:
    """The answer for the start state, the policy as runs, and a picture. Users' text is escaped."""
    mdp = stage.mdp
    initial = initial_of(mdp)
    start = mdp.starts[0]
    is_drawn = mdp.start_probabilities is not None
    aim = "greatest reward" if mdp.maximize else "least cost"
    discount = ""
    if stage.discount != 1:
        discount = f", discount {float(stage.discount):.16g}"
    heading = f"{plural(int(shown.sum()), 'state')}, horizon {stage.horizon}{discount}, {aim}"
    digits = min(digits or _DIGITS, _DIGITS)
    facts = {
        "start": "the start distribution" if is_drawn else label_text(mdp.states[start]),
        "value": number(initial.mean(stage.total), digits),
        "average": number(initial.mean(stage.average), digits),
    }
    policy = ""
    if stage.horizon and not is_drawn:
        facts["optimal actions"] = ", ".join(map(label_text, stage.optimal_actions(start)))[:200]
    if stage.horizon:
        policy = "\n".join(policy_lines(stage, most_lines=_MOST_LINES, shown=shown))
    names = "".join(f"<th>{escape(name)}</th>" for name in facts)
    cells = "".join(f"<td>{escape(text)}</td>" for text in facts.values())
    return (
        f"<p><b>Solution</b>: {heading}, {escape(solver)} solver. {escape(note)}</p>"
        f"<table><tr>{names}</tr><tr>{cells}</tr></table>"
        f'<pre style="white-space: pre-wrap">{escape(policy)}</pre>'
        f'<img alt="The policy and the values" src="{png_address(draw_stage(stage, shown=shown))}">'
    )
