"""The one reader gives the same numbers however a file was saved, or says what is unclear."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optsched.errors import InputError
from optsched.files import text
from optsched.files.table import read_table

CLEAN = "step,lr\n0,0.5\n1000,0.125\n2000,1e-05\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": ("Résumé\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "aligned": CLEAN.replace(",", "    ").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "quoted decimal commas": b'step,lr\n0,"0,5"\n1000,"0,125"\n2000,1e-05\n',
    "thousands with commas": b'step,lr\n0,0.5\n"1,000",0.125\n"2,000",1e-05\n',
    "thousands with points": SEMICOLONS.replace("000;", ".000;").encode(),
    "thousands with spaces": SEMICOLONS.replace("000;", "\u202f000;").encode(),
    "capitals and padding": CLEAN.upper().replace(",", " , ").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,\n").encode(),
    "title": ("The step and lr of my run\n\n" + CLEAN).encode(),
    "comments": ("# " + CLEAN + "# done\n").encode(),
    "a row commented out": CLEAN.replace("1000", "#500,0.3\n1000").encode(),
    "markdown fence": f"```csv\n{CLEAN}```\n".encode(),
    "trailing delimiters": CLEAN.replace("\n", ",,\n").encode(),
    "joined files": CLEAN.replace("1000", "step,lr\n1000").encode(),
}


def read(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, lambda names: names[:2] == ["step", "lr"], "step and lr")


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_numbers(tmp_path, way):
    table = read(tmp_path, SAVED[way])
    assert table.numbers("step").tolist() == [0, 1000, 2000]
    assert table.numbers("lr").tolist() == [0.5, 0.125, 1e-5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("step,lr\n", "no rows"),
        ("a,b\n1,2\n", "no header with step and lr"),
        ("step;lr\n1;1,500\n", "line 2: .* decimals or thousands"),
        ("step,lr\n0,0,5\n", "line 2: the row has 3 cells"),
        ("step,lr\n0,1\n\n1\n", "line 4: the row has 1 cells"),
        ("step,lr\n0,1\n1,1_0\n", "line 3: lr is '1_0'"),
        ("step,lr\n0,1\n1,1-2\n", "line 3: lr is '1-2'"),
        ("step,lr\n0,1e999\n", "line 2: .* not a finite number"),
        ("step,lr\n0,\n", "line 2: lr is empty"),
        ("step,lr\n0,1\n#DIV/0!,x\n", "line 3: lr is 'x'"),
        ("step,lr\n0,1\n####,x\n", "line 3: lr is 'x'"),
        ("step,lr,LR\n0,1,2\n", "more than one column"),
        (b"PK\x03\x04\x14\x00step,lr and more", "not a text file"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).numbers("lr")


@pytest.mark.parametrize("content", ["title\nstep,lr\n0,1\n1,2\n", "step,lr\n0,1\n\n1,2\n"])
def test_rows_know_their_lines(tmp_path, content):
    assert "line 4: bad." in str(read(tmp_path, content).error(1, "bad"))


def test_a_gap_differs_from_a_written_nan(tmp_path):
    table = read(tmp_path, "step,lr\n0,\n1,N/A\n2,NaN\n3,1\n")
    assert np.isnan(table.numbers("lr", gaps=True)).tolist() == [True, True, True, False]
    assert table.filled("lr").tolist() == [False, False, True, True]


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=9))
def test_floats_come_back_exactly_by_both_paths(tmp_path_factory, values):
    folder = tmp_path_factory.mktemp("floats")
    for gap in ("", " "):  # Padding sends a file down the careful path.
        rows = "".join(f"0,{gap}{value!r}\n" for value in values)
        assert read(folder, "step,lr\n" + rows).numbers("lr").tolist() == values


def test_a_file_of_several_chunks_loses_no_row(tmp_path):
    table = read(tmp_path, "step,lr\n" + "".join(f"{i}, {'0' * 99}1\n" for i in range(25_000)))
    assert (table.numbers("step") == np.arange(25_000)).all()


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, CLEAN)
