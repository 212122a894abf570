"""The numbers in a table's cells, as programs and spreadsheets of any locale write them."""

import math
import re
from typing import Any

from mdpbuild._support.numerals import to_fraction, written_digits
from mdpbuild.errors import InputError

_NOT_A_NUMBER = re.compile(r"[+-]?(nan(\(\w*\))?|na|n/a|#n/a|none|null|1\.#\w+)", re.IGNORECASE)
# Groups of three digits with one mark between them, and perhaps decimals after another mark.
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:([.,' \xa0\u202f])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def _with_decimal_point(text: str) -> str:
    """Undo digit grouping and a decimal comma. A single comma or point is the decimal mark."""
    text = text.strip().strip("'").replace("\N{MINUS SIGN}", "-")
    match = _GROUPED.fullmatch(text)
    if match and (match[1] not in ".," or len(re.findall("[.,]", text)) > 1):
        text = text.replace(match[1], "")
    return text.replace(",", ".")


def whole_text(text: str, name: str) -> str:
    """Plain text for a cell that must be a whole number. `1,000` could be 1 or 1000."""
    if re.fullmatch(r"[1-9]\d{0,2},000", text.strip()):
        raise InputError(f"the {name} {text!r} can be read in two ways. Leave out the comma.")
    if re.fullmatch(r"-?[1-9]\d{0,2}[.,](?!000)\d{3}", text.strip()):  # Thousands, if it is whole.
        return re.sub("[.,]", "", text.strip())
    return _with_decimal_point(text)


def to_number(text: str | float, name: str) -> tuple[str, float | None]:
    """A cell as plain decimal text if it has such a form, and as a number. An empty one is None."""
    if isinstance(text, float):  # It comes from an array, so it has no written digits.
        return "", text
    try:
        number = float(text)
    except ValueError:
        text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", _with_decimal_point(text))  # Fortran's.
        if not text or _NOT_A_NUMBER.fullmatch(text):
            return "", math.nan if text else None
        try:
            number = float(text)
        except ValueError:
            return "", float(to_fraction(text, f"the {name}"))
    return text.strip() if math.isfinite(number) else "", number


def to_setting(cell: str, known: Any) -> Any:
    """A parameter's number. One that is the `known` number, as a program prints it, stays that."""
    text = _with_decimal_point(cell)
    try:
        number = float(text)
        digits, _ = written_digits(text)
    except ValueError:
        return text
    if known is not None and digits >= 4 and float(f"{float(known):.{digits}g}") == number:
        return known
    # More than 15 digits are a float printed in full, so 0.10000000000000001 stands for 0.1.
    return repr(number) if digits > 15 else text


def unguarded(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from running it as a formula."""
    text = cell.strip()
    return text[1:] if text[:1] == "'" and re.match(r"'([=+\-@]|\d[^']*$)", text) else text
