"""Tables as programs and spreadsheets save them: a header, and rows of cells in text."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any, TextIO

from mdpbuild._support.text import plural
from mdpbuild.errors import InputError

UNDECODED = "\N{REPLACEMENT CHARACTER}"
"""What `files.decode` puts for a byte of a legacy code page."""

_SEARCHED_LINES = 100
_LONGEST_LINE = 1_000_000
_RULE = " \t-_=:+|`"  # What the lines drawn in a Markdown or printed table are made of.
_WORD = re.compile(r"[^\W\d_]{2}")
_IF_TEXT = "Leave it out of the table, or start it with #."
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")


class Sheet:
    """A table that is read once: the `names` of its columns, and its rows.

    `line` follows the reading, and is 0 outside it. `unit` is what the user calls such a place, if
    anything. `notes` say how the table was understood.
    """

    def __init__(self, name: str, unit: str) -> None:
        self.name = name
        self.unit = unit
        self.line = 0
        self.names: list[str] = []
        self.notes: list[str] = []
        self.is_from_arrays = False

    def note(self, text: str) -> None:
        """Add a note, unless it is there already."""
        if text not in self.notes:
            self.notes.append(text)

    @contextmanager
    def blaming(self) -> Iterator[None]:
        """Put the table's name and the current line before the message of any error."""
        try:
            yield
        except InputError as error:
            row = f"{self.unit} {self.line}" if self.line and self.unit else ""
            place = ", ".join(filter(None, [self.name, row]))
            raise error.at(place) from None

    def numbered(self, rows: Iterable[list[Any]]) -> Iterator[list[Any]]:
        """Those of `rows` that are not blank, for a table that is no text."""
        for self.line, row in enumerate(rows, 1):
            if row.count("") < len(row):
                yield row
        self.line = 0


class TextSheet(Sheet):
    """A table in text. Call `find_header` and then `rows`, both within `blaming`."""

    def __init__(self, name: str, stream: TextIO) -> None:
        super().__init__(name, "line")
        self._lines = self._checked_lines(stream)
        self._is_garbled = False

    def _checked_lines(self, stream: TextIO) -> Iterator[str]:
        for number, text in enumerate(iter(partial(stream.readline, _LONGEST_LINE), ""), 1):
            if "\0" in text or len(text) == _LONGEST_LINE:
                self.line = number
                raise InputError("this is not a text table. Save it as CSV.")
            if UNDECODED in text:
                self._is_garbled = True
            yield text

    def find_header(
        self, count_known: Callable[[list[str]], int], needed: str, may_lack: bool = False
    ) -> None:
        """Pass over any titles, and learn the `names` and the separator.

        `count_known(names)` says how many names of a line are understood. It gives 0 for a line
        that is no header, or raises an `InputError` for one that nearly is. `needed` says what a
        header must name. Words with spaces between them may be a sentence, so they are the last
        choice if many are unknown. If the table `may_lack` a header, its columns are then numbered.
        """
        head = list(islice(self._lines, _SEARCHED_LINES))
        doubtful = []
        faults = []
        readings = ((n, *each) for n, text in enumerate(head, 1) for each in header_readings(text))
        for number, separator, names in readings:
            try:
                known = count_known(names)
            except InputError as error:
                faults.append((number, str(error)))
                continue
            # Words between spaces are a header if two in three are known, and may be if half are.
            if known and (separator != " " or 3 * known >= 2 * len(names)):
                break
            if known and 2 * known >= len(names):
                doubtful.append((number, separator, names))
        else:
            if may_lack and not doubtful and self._number_columns(head):
                return
            if not doubtful:
                self.line, fault = faults[0] if faults else _no_header(head, needed)
                raise InputError(fault)
            number, separator, names = doubtful[0]
        self.line = number
        self.names = names
        self._separator = separator
        self._is_quoted = next(filter(str.strip, head[number:]), "").startswith('"')
        self._lines = chain(head[number:], self._lines)

    def _number_columns(self, head: list[str]) -> bool:
        """Learn the separator and the width from the first row, if there is one."""
        for above, text in enumerate(head):
            is_marked = text.lstrip().startswith(("#", "%", "sep="))
            if not text.strip() or (is_marked and not _SPREADSHEET_ERROR.match(text)):
                continue
            readings = dict(header_readings(text))
            # Beside any other separator, a comma is a decimal comma or is within a state.
            for separator in "\t;|, ":
                cells = readings[separator]
                if len(cells) > 1:
                    self.names = [column_name(number + 1) for number in range(len(cells))]
                    self.line = above
                    self._separator = separator
                    self._is_quoted = False
                    self._lines = chain(head[above:], self._lines)
                    return True
        return False

    def rows(
        self, used: Collection[int], least: int, is_label: Callable[[str], bool] = lambda _: False
    ) -> Iterator[list[str]]:
        """One cell for each column. Blank lines, rules, comments and repeated headers are left out.

        The cells in the `used` columns must be decodable. A row may break off after `least` cells.
        It may begin with # or %, if that cell `is_label` or its column is not used.
        """
        reader = split_rows(self._lines, self._separator)
        above = self.line
        width = len(self.names)
        title = self.names[0]
        header = "".join(self.names)
        numbers = _RowNumbers(self._separator, self._is_quoted)
        commented = 0
        try:
            for row in reader:
                self.line = above + reader.line_num
                # Nearly every row is whole and starts with a name or a number. That takes no more.
                first = row[0] if len(row) == width and numbers.are_absent else ""
                is_plain = first[:1].isalnum() or first.lstrip("(-")[:1].isalnum()
                if is_plain and first.rstrip() != title and not self._is_garbled:
                    yield row
                    continue
                text = "".join(map(str.strip, row))
                if not text.strip(_RULE) or header in (text, text.lstrip("#% ")):
                    continue
                if text[0] in "#%" and not _SPREADSHEET_ERROR.match(text):
                    is_row = len(row) == width and not re.match(r"[#%]\s", row[0] + " ")
                    if not (is_label(row[0]) or (is_row and 0 not in used)):
                        if len(row) >= width:  # It may have been meant as a row, so it is counted.
                            commented += 1
                        continue
                if len(row) == 1 < width and _WORD.search(text) and not is_label(row[0]):
                    raise InputError(f"{text[:60]!r} is a line of text, not a row. {_IF_TEXT}")
                row = _fitted(numbers.removed(row, width), width, least)
                if self._is_garbled:
                    for column in used:
                        require_decoded(row[column])
                yield row
        except csv.Error as error:
            self.line += 1
            raise InputError(f"{error}. Is a quote left open?") from None
        self.line = 0
        if numbers.are_absent is False:
            self.notes.append("The first cell of each row was taken for the row's number.")
        if commented:
            self.notes.append(f"Skipped for starting with # or %: {plural(commented, 'row')}.")


def column_name(number: object) -> str:
    """What a column of a table without a header is called."""
    return f"column {number}"


class _RowNumbers:
    """The column without a name, in which pandas and R number the rows. The first row shows it.

    They count from 0 or 1, unless R quotes them: a part of a frame keeps its old numbers. pandas
    names the column when it separates by commas, where a longer row is often a decimal comma.
    """

    def __init__(self, separator: str, is_quoted: bool) -> None:
        self.are_absent: bool | None = None
        self._firsts = ("0", "1") if separator in " \t" else ("1",)
        self._is_quoted = is_quoted
        self._next = 0

    def removed(self, row: list[str], width: int) -> list[str]:
        if self.are_absent is None:
            is_number = row[0] in self._firsts or (self._is_quoted and row[0].isdigit())
            self.are_absent = not (is_number and len(row) == width + 1 and row[-1].strip())
            self._next = 0 if row[0] == "0" else 1
        if self.are_absent:
            return row
        if len(row) != width + 1 or not (self._is_quoted or row[0] == str(self._next)):
            raise InputError(
                f"the rows have one cell more than the header, but this is not row number "
                f"{self._next}. Name every column, and quote a cell that holds the separator."
            )
        self._next += 1
        return row[1:]


def _fitted(row: list[str], width: int, least: int) -> list[str]:
    """The row with exactly `width` cells. Only empty ones are dropped or added."""
    counts = f"the header has {width} cells, but this row has {len(row)} ({' '.join(row):.60})"
    if "".join(row[width:]).strip():
        raise InputError(f"{counts}. A state or a number that holds the separator needs quotes.")
    if len(row) < least:
        raise InputError(f"{counts}. If it is not cut off and not a row, start it with #.")
    return row[:width] + [""] * (width - len(row))


def _no_header(head: list[str], needed: str) -> tuple[int, str]:
    for number, text in enumerate(map(str.strip, head), 1):
        if text:
            return number, f"no header in {text[:60]!r} or after it: no line names {needed}"
    return 0, f"the table is empty, so no line names {needed}"


def split_rows(lines: Iterable[str], separator: str) -> Any:
    """A `csv.reader`. A run of spaces is one separator."""
    lines = map(str.strip, lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def header_readings(line: str) -> Iterator[tuple[str, list[str]]]:
    """Each separator that a header may have, with the names that it would part.

    The mark of a comment is dropped, since numpy's `savetxt` puts one before its header.
    """
    line = line[:100_000].lstrip(" ").lstrip("#%")
    for separator in ",;\t| ":
        yield separator, [name.strip() for name in next(split_rows([line], separator), [])]


def require_decoded(cell: str) -> None:
    if UNDECODED in cell:
        raise InputError(
            f"the cell {cell.strip()!r:.60} is in an encoding that cannot be told. "
            "Save the file as UTF-8."
        )
