"""One column of a sweep as a booktabs table: a row for each point, and a column for each policy."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from mdpbuild._support.latex import escape_latex
from mdpbuild.matrices.labels import label_text
from mdpbuild.policies.trial import RARE
from mdpbuild.sweeping.rows import Row
from mdpbuild.sweeping.view import Point, View, is_amount
from mdpbuild.truncation.converging import CONVERGED

_DIGITS = 4
"""The significant digits of a typical figure."""
_LEAST_DECIMALS = 2
_FIXED_RANGE = (1e-3, 1e7)
"""A table whose typical figure lies outside this range has powers of ten."""
_GAPS = ("gap", "relative_gap")
_DECIMAL = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_AT_END = r"\rlap{$^\dagger$}"


def latex_table(view: View) -> str:
    """A `tabular` for `\\input`. The document gives it a caption, and loads booktabs."""
    points = view.points
    cells = _cells(view, points)
    keys = len(view.axes)
    width = keys + len(view.policies)
    alignment = "".join(_alignment(axis.texts) for axis in view.axes) + "r" * len(view.policies)
    quantity = view.quantity(view.column, view.rows)
    heading = rf"\multicolumn{{{len(view.policies)}}}{{c}}{{{escape_latex(quantity)}}}"
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _line([""] * keys + [heading]),
        rf"\cmidrule(l){{{keys + 1}-{width}}}",
        _line([escape_latex(name) for name in (*(a.name for a in view.axes), *view.policies)]),
        r"\midrule",
    ]
    settings = [_exact_texts(axis.texts) for axis in view.axes]
    for before, point in zip([points[0], *points], points, strict=False):
        if keys > 1 and point[0] != before[0]:
            lines.append(r"\addlinespace")
        figures = [cells[Row(point, policy)] for policy in view.policies]
        values = [texts[value] for texts, value in zip(settings, point, strict=True)]
        lines.append(_line([*values, *figures]))
    lines.append(r"\bottomrule")

    notes = [escape_latex(title) for title in view.titles]
    if any(cell.endswith(_AT_END) for cell in cells.values()):
        notes.append(r"$^\dagger$ Tuned to the end of a range.")
    # A note has no width, or a long one would stretch the last column.
    lines += [
        _line([rf"\multicolumn{{{width}}}{{l}}{{\rlap{{\footnotesize {note}}}}}"]) for note in notes
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _alignment(texts: Sequence[str]) -> str:
    return "r" if all(text[-1:].isdigit() or text == "inf" for text in texts) else "l"


def _cells(view: View, points: Sequence[Point]) -> dict[Row, str]:
    every = [Row(point, policy) for point in points for policy in view.policies]
    entries = {row: view.entry(row, view.column) for row in every}
    words = {row: _plain_text(entry) for row, entry in entries.items() if entry is not None}
    exact = _exact_texts(list(words.values()))
    texts = {row: exact[text] for row, text in words.items()}
    if not view.is_exact:
        figures = {r: float(e) for r, e in entries.items() if is_amount(e) and math.isfinite(e)}
        texts |= _figure_texts(view, figures)

    cells = {}
    for row, entry in entries.items():
        if entry is None:
            cells[row] = _why_empty(view.rows.get(row, {}))
            continue
        cells[row] = texts[row]
        if view.is_at_end(row):
            cells[row] += _AT_END
    return cells


def _why_empty(figures: Mapping[str, Any]) -> str:
    if figures.get("error"):
        return r"\textit{failed}"
    return r"\textit{infeasible}" if figures.get("feasible") is False else "--"


def _plain_text(entry: Any) -> str:
    if isinstance(entry, bool):
        return "yes" if entry else "no"
    return label_text(entry)


def _exact_texts(texts: Sequence[str]) -> dict[str, str]:
    """The cell for each value of a parameter, an action, or the like. Decimals line up."""
    # The last digits of 0.1 + 0.2 are rounding.
    numbers = {text: Decimal(f"{float(text):.15g}") for text in texts if _DECIMAL.fullmatch(text)}
    places = max([0, *(-int(number.as_tuple().exponent) for number in numbers.values())])
    cells = {text: escape_latex(text) for text in texts}
    cells |= {"inf": r"$\infty$", "-inf": r"$-\infty$"}
    return cells | {text: _signed(f"{number:.{places}f}") for text, number in numbers.items()}


def _signed(text: str) -> str:
    """A number with a true minus sign, which zero does not get."""
    if not text.startswith("-"):
        return text
    return f"$-${text[1:]}" if float(text) else text[1:]


def _figure_texts(view: View, figures: Mapping[Row, float]) -> dict[Row, str]:
    """All columns have one precision, except that none has more digits than have converged."""
    sizes = [abs(figure) for figure in figures.values() if figure]
    typical = statistics.median_low(sizes) if sizes else 1
    decimals = max(_DIGITS - 1 - _exponent(typical), _LEAST_DECIMALS)
    low, high = _FIXED_RANGE
    has_powers = not low <= typical < high
    if view.meaning == "relative_gap":
        decimals = _LEAST_DECIMALS
        has_powers = False
    elif view.meaning not in _GAPS:  # A small gap may read as 0.00, but a small chance may not.
        has_powers |= min(sizes, default=1) < 10.0**-decimals

    texts: dict[Row, str] = {}
    for policy in view.policies:
        own = {row: figure for row, figure in figures.items() if row.policy == policy}
        sure = {row: _sure_decimals(view, row) for row, figure in own.items() if figure}
        places = min([decimals, *sure.values()])
        if has_powers or places < 0:
            places = min([_DIGITS - 1, *(sure[row] + _exponent(own[row]) for row in sure)])
            texts |= {row: _with_power(figure, max(places, 0)) for row, figure in own.items()}
        else:
            texts |= {row: _signed(f"{figure:.{places}f}") for row, figure in own.items()}
    return texts


def _sure_decimals(view: View, row: Row) -> int:
    """The decimal places of a figure that have converged, if its model was truncated.

    A row holds no digit that has not. But it does not show whether zeros follow, so those are
    taken only as far as the tolerance of convergence vouches for them.
    """
    figures = view.rows[row]
    stored = float(figures[view.column])
    if view.meaning == "relative_gap":
        scale = 2 * (1 + stored)
    elif view.meaning == "gap":  # It is the difference of two figures of about this size.
        scale = 2 * (abs(figures.get("value") or figures.get("average") or 0) + stored)
    else:
        scale = abs(stored) + RARE
    written = -int(Decimal(repr(stored)).normalize().as_tuple().exponent)
    sure = max(written, math.floor(-math.log10(CONVERGED * scale)))
    return sure - 2 if view.meaning == "relative_gap" else sure


def _exponent(figure: float) -> int:
    return math.floor(math.log10(abs(figure)))


def _with_power(figure: float, places: int) -> str:
    if not figure:
        return "0"
    mantissa, _, exponent = f"{figure:.{places}e}".partition("e")
    return rf"${mantissa}\times10^{{{int(exponent)}}}$"
