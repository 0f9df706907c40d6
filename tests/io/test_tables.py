import numpy as np
import pytest

from tests.io.helpers import check
from torchprior.io import load

CLEAN = "a,b\n1.5,-2\n0.25,1234.5\n3,0.001\n"
VALUES = [[1.5, 0.25, 3], [-2, 1234.5, 0.001]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def table(tmp_path, text, encoding="utf-8"):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN[4:],
        GERMAN,
        GERMAN.replace("1234", "1.234"),
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-2", "\u22122"),
        "Run of Monday,\n\n" + CLEAN.replace("\n", "\n,\n"),
        "# comment\n" + CLEAN.replace("\n", ",,\r\n"),
        CLEAN.replace("\n", "\r").replace("0.001", "1E-03"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_spreadsheet_forms_read_like_the_clean_one(tmp_path, text, encoding):
    check(table(tmp_path, text, encoding), VALUES)


def test_a_legacy_code_page_and_missing_cells(tmp_path):
    path = table(tmp_path, "µV,°C\n1.5,\n#N/A,2\nNaN,3\n", "cp1252")
    copy = check(path, [[1.5, np.nan, np.nan], [np.nan, 2, 3]])
    assert copy.read_text("cp1252").startswith("µV,°C")


def test_an_empty_last_column_does_not_cost_the_header(tmp_path):
    with pytest.warns(UserWarning, match="left out") as caught:
        values = load(table(tmp_path, "time,a,b\n0,5,\n1,2,\n2,7,\n"))
    assert values.tolist() == [[5, 2, 7]]
    assert any("('b') holds no numbers" in str(each.message) for each in caught)


def test_one_column_with_decimal_commas(tmp_path):
    check(table(tmp_path, "volts\n1,5\n0,05\n2\n"), [[1.5, 0.05, 2]])
    path = table(tmp_path, "1,5\n7,25\n")
    check(path, [[1.5, 7.25]], decimal=",")
    check(path, [[1, 7], [5, 25]], delimiter=",")


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        ("Time (s),a\n0,5\n0.1,7\n0.2,6\n", [[5, 7, 6]], "time or an index, and was left out"),
        (",a\n0,5.0\n1,7\n2,6\n", [[5, 7, 6]], "index, and was left out"),
        ("0,5.0\n1,7\n2,6\n", [[0, 1, 2], [5, 7, 6]], "still read as a signal"),
        ("day,a\n2020-01-01,5\n2020-01-02,7\n", [[5, 7]], "'day'.* holds no numbers"),
        ("0,1\n0.5,7.0\n0.25,6.0\n", [[0.5, 0.25], [7, 6]], "line 1 was read as a heading"),
        ("5\n\n7\n", [[5, 7]], "empty rows"),
    ],
)
def test_assumptions_are_said(tmp_path, text, expected, message):
    with pytest.warns(UserWarning, match=message):
        check(table(tmp_path, text), expected)


def test_columns_can_be_chosen_and_the_others_are_written_back(tmp_path):
    path = table(tmp_path, "t,a,b\n0,5,1\n1,7,3\n2,6,2\n")
    assert check(path, [[1, 3, 2], [5, 7, 6]], key="b, 2").read_text().split()[2] == "1,7.0,3.0"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n7,25\n", "two whole numbers, or one with a decimal comma"),
        ("a\tb\n1,234\t5\n2,500\t6\n", "group thousands"),
        ("a,b\n1.5,2\n2.5,oops\n3,4\n", "line 3: 'oops'"),
        ("a,b\n1.5,2\n2.5\n3,4\n", "line 3 has 1 cells"),
        ("a;b\n1,5;2\n2.5;3\n", "line 3: '2.5' .* decimal mark"),
        ("a,b\n#DIV/0!,2\n2.5,1\n3,4\n", "line 2: '#DIV/0!'"),
        ("a,b\n1.5,(2)\n2.5,1\n3,4\n", "line 2"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_ambiguity_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load(table(tmp_path, text))


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("電圧,温度", "shift_jis"), ("Température,Durée (µs)", "cp1252"), ("Ток,Давление", "cp1251")],
)
def test_names_survive_the_code_pages_of_windows(tmp_path, names, encoding):
    path = table(tmp_path, names + "\n1.5,2\n0.5,3" * 200, encoding)
    assert load(path, names.split(",")[1])[0, :2].tolist() == [2, 3]
