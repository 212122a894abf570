"""The reader of text tables that answers, policies and models share."""

import io

import pytest

from mdpbuild import InputError
from mdpbuild._support.files import decode
from mdpbuild._support.tables import TextSheet

CLEAN = "from,to,note\nneuf,usé,a\nusé,neuf,b\n"
ROWS = [["neuf", "usé", "a"], ["usé", "neuf", "b"]]


def read(data):
    sheet = TextSheet("t.csv", decode(io.BytesIO(data)))
    with sheet.blaming():
        sheet.find_header(lambda names: 3 * ({"from", "to"} <= {*names}), "from and to")
        return list(sheet.rows(used=[0, 1], least=2))


@pytest.mark.parametrize("separator", ",;\t| ")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_any_separator_and_unicode_encoding(separator, encoding):
    text = "A title\n\n" + CLEAN.replace(",", separator) + "# The end\n"
    assert read(text.replace("\n", "\r\n").encode(encoding)) == ROWS


def test_the_row_numbers_of_r():
    assert read('"from","to","note"\n"3",neuf,usé,a\n"7",usé,neuf,b\n'.encode()) == ROWS


def test_only_a_needed_cell_must_be_decoded():
    assert read("Règle\nfrom,to,note\n1,2,usé\n".encode("cp1252"))[0][:2] == ["1", "2"]
    with pytest.raises(InputError, match=r"t.csv, line 2: the cell 'us.' .* as UTF-8"):
        read(CLEAN.encode("cp1252"))
