"""The cells of a sweep's table, as a spreadsheet may have left them."""

import math

_SIX_DIGITS = 1e-5


def is_same(cell: str, label: str) -> bool:
    """A spreadsheet may round a number, and may drop the apostrophe that guards text."""
    found = to_number(cell)
    expected = to_number(label)
    if found is None or expected is None:
        return cell.lstrip("'").strip() == label.lstrip("'").strip()
    return math.isclose(found, expected, rel_tol=_SIX_DIGITS)


def to_number(cell: str) -> float | None:
    """The finite number in a cell, if it holds one."""
    try:
        number = float(cell)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
