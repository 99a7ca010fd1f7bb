import re

import pytest

from vegfire.errors import InputError
from vegfire.readers import table
from vegfire.readers.table import read_table

EXPECTED = {"x": [-1.5, 2.0], "v": [1234.5, 7.0]}


@pytest.fixture
def read(tmp_path):
    def read(text, required=("x", "v"), encoding="utf-8", **options):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        columns = read_table(tmp_path / "a.csv", required, **options).columns
        return {name: column.tolist() for name, column in columns.items()}

    return read


FORMS = {
    "clean": "x,v\n-1.5,1234.5\n2,7\n",
    "no last line feed": "x,v\r\n-1.5,1234.5\r\n2,7",
    "semicolons": "sep=;\nx;v\n-1,5;1234,5\n2;7\n",
    "tabs": "x\tv\n-1,5\t1.2345E+03\n2\t7\n",
    "bars": "x|v\n-1.5|1234.5\n2|7\n",
    "aligned": "# x    v\n -1.5  1234.5\n  2    7\n",
    "quoted": '"","x","v"\n"1","-1,5" , "1234,5"\n"2","2","7"\n',
    "title": 'Survey of v along x, "north\nPlot 10 x 8,,\n2024,5\n\nx,v\n-1.5,1234.5\n2,7\n',
    "empty rows and comments": "x,v\n\n-1.5,1234.5\n,\n  \n# it's 5\" deep\n2,7\n,,,\n",
    "names": " V (g/m\u00b2) , X [m] \n 1234.5 , -1.5 \n7,2\n",
    "extra columns": 'site,x,v,note\nS\u00fcd,-1.5,1234.5,"wet,\n# boggy"\nb,2,7\n',
    "units row": "x,v\nm,g/m2\n-1.5,1234.5\n2,7\n",
    "trailing delimiters": "x,v\n-1.5,1234.5,\n2,7,,\n",
    "English thousands": 'x,v\n-1.5,"1,234.5"\n2,7\n',
    "German thousands": "x;v\n-1,5;1.234,5\n2;7\n",
    "French thousands": "x;v\n\u22121,5;1\u202f234,5\n+2;7\n",
}


@pytest.mark.parametrize("block", [1, 1000])
@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form, block, monkeypatch):
    monkeypatch.setattr(table, "_LINES_PER_BLOCK", block)
    assert read(FORMS[form]) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    assert read(FORMS["extra columns"], encoding=encoding) == EXPECTED


@pytest.mark.parametrize(
    ("text", "v"),
    [
        ("x,v\n1,1.234\n2,7", [1.234, 7]),
        ("x;v\n1,5;1,234\n2;7", [1.234, 7]),
        ("x;v\n1;1.234\n2;0.125", [1.234, 0.125]),
        ("x;v\n1;1.234\n2;2.345,5", [1234, 2345.5]),
        ("x;v\n1;1,234\n2;1,234,567", [1234, 1234567]),
    ],
)
def test_other_cells_settle_three_digits(read, text, v):
    assert read(text)["v"] == v


def test_exact_case_wins(read):
    assert read("x,p,P\n1,2,3", ["x", "P"]) == {"x": [1], "P": [3]}
    assert read("x,p,P\n1,2,3", ["x", "P", "p"]) == {"x": [1], "P": [3], "p": [2]}


def test_optional_columns(read):
    assert read("x,v,\u03bb,mu\n1,2,3,\n", optional=["lambda", "mu", "w"]) == {"x": [1], "v": [2], "lambda": [3]}


@pytest.mark.parametrize("text", ["x,a,r\n1,0,5", "x,a,Value\n1,0,5", "Map of R along x\nrain,x,\n5,1,"])
def test_any_name(read, text):
    assert read(text, ["x", "R"], any_name="R") == {"x": [1], "R": [5]}


def test_any_name_does_not_choose(read):
    with pytest.raises(InputError, match=re.escape("no column R (or value)")):
        read("x,a,b\n1,2,3", ["x", "R"], any_name="R")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", ": the file is empty"),
        ("1,2\n3,4", ", line 1: found no header line that names the columns x, v"),
        ("Title\nx,w\n1,2", ", line 2: no column v among 'x, w'"),
        ("x,v,v\n1,2,3", ", line 1: columns 2 and 3 are both named v"),
        ("x,v\n\n", ", line 1: there are no rows"),
        ("x,v\n1,2\n\n3,\n", ", line 4: v is empty"),
        ('x,v,n\n1,2,"a\nb"\n3\n', ", line 4: v is empty"),
        ("x,v\n1,2\n3,NaN", ", line 3: v is 'NaN', which is not a number"),
        ("x,v\n1,2\n#N/A,3", ", line 3: x is '#N/A'"),
        ("x,v\n1,2\n3,1_0", ", line 3: v is '1_0'"),
        ('x,v\n1,2\n3,"1\n0"', ", line 3: v is '1 / 0'"),
        ("x;v\n1;2\n3;1.2,5", ", line 3: v is '1.2,5'"),
        ("x,v\n1,2\n3,inf", ", line 3: v is 'inf', which is too large"),
        ("n,x,v\na,1,2\nn,x,v\nb,3,4", ", line 3: x is 'x'"),
        ("x,v\n1,2\n3,4,5", ", line 3: the row has 3 cells, but the header has 2; with decimal commas"),
        ("x n v\n1 2 3\n4 5", ", line 3: the row has 2 cells"),
        ('x,v,n\n1,2,"a\n3,4,b', ", line 2: a quotation mark is not closed"),
        ("x;v\n1;7\n2;1.234", ", line 3: v is 1.234, in which the point may mark decimals or thousands"),
        ("x;v\n1,5;1.234", ", line 2: v is 1.234, in which"),
        ("x\tv\n1\t1,234", ", line 2: v is 1,234, in which the comma"),
        ('x,v\n1.5,"1,234"', ", line 2: v is 1,234, in which"),
        pytest.param("x,v\n" + "1" * 200_000, ", line 2: the line is longer than 100,000", id="long"),
        pytest.param("\n" * 10_000_001, ": the file has more than 10,000,000 lines", id="many"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=re.escape("a.csv" + message)):
        read(text)
