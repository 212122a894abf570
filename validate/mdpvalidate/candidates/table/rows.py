"""Telling a table's rows from its other lines, and fitting them to the header."""

import re

from mdpbuild.answers.header import Header
from mdpbuild.errors import InputError

_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_RULE = " \t-_=:+|`"


class RowFitter:
    """Gives the cells of each row. `commented` counts the rows that were skipped as comments."""

    def __init__(self, header: Header) -> None:
        self._width, self._last_state = len(header.names), header.state_columns[-1]
        self._header_text = "".join(header.names)
        self._has_labels = 0 not in header.used_columns
        self._may_have_index = header.separator in " \t"
        self._next_index: int | None = None
        self.commented = 0

    def cells(self, row: list[str]) -> list[str] | None:
        """One cell for each column. None for a blank line, rule, comment or repeated header."""
        text = "".join(row).strip()
        if not text.strip(_RULE) or text == self._header_text:
            return None
        if text[0] in "#%" and self._is_comment(row, text):
            return None
        if self._may_have_index:
            row = self._without_index(row)
        return row if len(row) == self._width else self._fitted(row)

    def _is_comment(self, row: list[str], text: str) -> bool:
        if _SPREADSHEET_ERROR.match(text):
            return False
        if text[1:].lstrip() == self._header_text or len(row) < self._width:
            return True
        if self._has_labels and len(row) == self._width and not re.match(r"[#%]\s", row[0] + " "):
            return False  # A label such as #5.
        self.commented += 1
        return True

    def _without_index(self, row: list[str]) -> list[str]:
        """pandas and R number the rows, from 0 or from 1, in a column without a name."""
        is_longer = len(row) == self._width + 1 and row[-1].strip()
        if self._next_index is None:
            self._may_have_index = bool(is_longer) and row[0] in ("0", "1")
            if not self._may_have_index:
                return row
            self._next_index = int(row[0])
        if not is_longer or row[0] != str(self._next_index):
            raise InputError(
                f"the rows have one cell more than the header, but this is not row number "
                f"{self._next_index}. Give every column a name."
            )
        self._next_index += 1
        return row[1:]

    def _fitted(self, row: list[str]) -> list[str]:
        counts = f"the header has {self._width} cells, but this row has {len(row)}"
        if "".join(row[self._width :]).strip():
            raise InputError(
                f"{counts}. A state or a number that holds the separator needs quotes."
            )
        if len(row) <= self._last_state:
            raise InputError(f"{counts}. If it is not cut off and not a row, start it with #.")
        return row + [""] * (self._width - len(row))
