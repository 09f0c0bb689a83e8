import csv
import io
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dtrain import InputError
from dtrain.data.columns.reading import read_source
from dtrain.data.formats.options import ReadOptions

CLEAN = "âge,dose,état\n31,0.5,guéri\n45,-1.25,malade\n27,1000,guéri\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "comma": CLEAN.encode(),
    "semicolon": CLEAN.replace(",", ";").encode(),
    "tab": CLEAN.replace(",", "\t").encode(),
    "decimal comma": EUROPEAN.encode(),
    "quoted decimal comma": ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "thousands": EUROPEAN.replace("1000", "1.000,0").encode(),
    "title": ("Trial of May\n\n" + CLEAN).encode(),
    "padded title": ("Trial of May;;\n;;\n" + EUROPEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "blanks": CLEAN.replace(",", " , ").encode(),
    "excel": ("sep=;\n" + EUROPEAN).replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
}


def read(content, target="état", folder=".", **options):
    (path := Path(folder, "data.csv")).write_bytes(content)
    table = read_source(str(path), ReadOptions(target, **options))
    return table.names, table.features.tolist(), table.labels.tolist()


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(form):
    assert read(FORMS[form]) == (["âge", "dose"], [[31, 0.5], [45, -1.25], [27, 1000]], ["guéri", "malade", "guéri"])


def test_a_guessed_code_page_is_announced_and_can_be_named():
    content = "x,y\n1,żółw\n2,kot\n".encode("cp1250")
    with pytest.warns(UserWarning, match="line 2: not UTF-8.*--encoding"):
        read(content, "y")
    assert read(content, "y", encoding="cp1250")[2] == ["żółw", "kot"]


def test_an_ambiguous_mark_needs_the_flag():
    content = b"x;y\n1.234;0\n5.678;1\n"
    with pytest.raises(InputError, match=r"line 2: '1\.234'.*--decimal"):
        read(content, "y")
    assert read(content, "y", decimal=",")[1] == [[1234], [5678]]


def test_without_a_header_the_target_is_a_place():
    assert read(b"1,2,3\n4,5,6\n", "1") == (None, [[2, 3], [5, 6]], [1, 4])


@given(
    arrays(float, (4, 3), elements=st.floats(allow_nan=False, allow_infinity=False)),
    st.lists(st.from_regex(r'[xé][a-z ,;"]{0,5}z', fullmatch=True), min_size=4, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
)
def test_round_trip(features, labels, delimiter, decimal):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter)
    writer.writerow("abcy")
    for row, label in zip(features.tolist(), labels, strict=True):
        writer.writerow([*(repr(value).replace(".", decimal) for value in row), label])
    with tempfile.TemporaryDirectory() as folder:
        assert read(text.getvalue().encode(), "y", folder, decimal=decimal) == ([*"abc"], features.tolist(), labels)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("45,inf,malade", "column 'dose': inf is infinite"),
        ("45,high,malade", "column 'dose': 'high' is text in a column of numbers"),
        ("45,1", "2 cells where 3 are expected"),
        ("45,1,5,malade", "4 cells where 3 are expected"),
        ('45,1,"mal', "quote is not closed"),
    ],
)
def test_a_broken_row_is_named(line, cause):
    with pytest.raises(InputError, match=f"data.csv, line 5.*{cause}"):
        read((CLEAN + line).encode())


@pytest.mark.parametrize(("target", "message"), [(None, "--target"), ("etat", "did you mean 'état'")])
def test_the_target_must_be_named(target, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN.encode(), target)
