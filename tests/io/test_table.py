import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfish
from jaxfish._io.indices import read_indices
from jaxfish._methods.meta.inputs import read_rates
from jaxfish._methods.ssra.inputs.catch import read_catch
from jaxfish._methods.ssra.inputs.config import Fleet
from jaxfish._methods.ssra.inputs.life_history import read_life_history
from jaxfish._runtime.errors import Findings

CLEAN = "year,index,value,cv\n1985,Pêche,1234.5,0.2\n1986,Pêche,0.75,0.125\n1985,NA,12,0.3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "mixed encodings": CLEAN.encode().replace("ê".encode(), b"\xea", 1),
    "decimal commas": EUROPEAN,
    "european groups": EUROPEAN.replace("1234", "1.234"),
    "space groups": EUROPEAN.replace("1234", "1\u202f234"),
    "quoted groups": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "headers": CLEAN.replace("year,index,value,cv", " YEAR , Index,Value ,CV"),
    "title": "Index value by year, 1985\n\n" + CLEAN,
    "empty rows and columns": ",,,,,\n"
    + "".join(f",{line},\n,,,,,\n" for line in CLEAN.splitlines()),
    "r write.csv": "".join(f'"{k or ""}",{line}\n' for k, line in enumerate(CLEAN.splitlines())),
    "r write.table": "".join(
        f"{f'{k} ' if k else ''}{x.replace(',', ' ')}\n" for k, x in enumerate(CLEAN.splitlines())
    ),
    "missing": CLEAN + "1987,NA,NA,NA\n1988,NA,NULL,\n1989,NA,-999,-999\n1990,NA,,0.2\n",
    "decimal years": CLEAN.replace("1985", "1985.0"),
    "units row": CLEAN.replace("cv\n", "cv\nyr,,kg/h,\n"),
}


def read(source):
    findings = Findings()
    table = read_indices(source, findings)
    findings.stop_if_any()
    return table


@pytest.fixture
def saved(tmp_path):
    def save(content, name="indices.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def assert_clean(table):
    assert table[["year", "index", "value"]].to_numpy().tolist() == [
        [1985, "NA", 12],
        [1985, "Pêche", 1234.5],
        [1986, "Pêche", 0.75],
    ]
    np.testing.assert_allclose(np.sqrt(np.expm1(table["se_log"] ** 2)), [0.3, 0.2, 0.125])


@pytest.mark.parametrize("name", VARIANTS)
def test_reads_as_the_clean_file_does(name, saved):
    assert_clean(read(saved(VARIANTS[name])))


def test_workbooks_and_mapped_columns(tmp_path):
    frame, path = pd.read_csv(io.StringIO(CLEAN), keep_default_na=False), tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        frame.assign(value=1).to_excel(book, sheet_name="old")
        frame.to_excel(book, sheet_name="New", startrow=2, startcol=1, index=False)
    with pytest.raises(jaxfish.InputError, match=r"set sheet .* old, New"):
        read(path)
    for sheet in ("new", 2):
        assert_clean(read(jaxfish.Source(path, sheet=sheet)))
    theirs = frame.rename(columns={"value": "CPUE (kg/h)"}).assign(value=-1)
    assert_clean(read(jaxfish.Source(theirs, columns={"value": "cpue (kg/h)"})))


def test_assumptions_are_stated(saved):
    notes = jaxfish.check(saved(CLEAN.replace("1986,P", "1986,p").encode("cp1252")))
    assert "set encoding" in notes[0] and "'Pêche' and 'pêche' are taken as two names" in notes[1]


def test_an_ambiguous_number_names_the_setting(saved):
    path = saved("year;index;value;cv\n1985;a;1.234;1\n1986;a;2.500;1\n")
    with pytest.raises(jaxfish.InputError, match=r"'1\.234' can be read in two ways. Set decimal"):
        read(path)
    assert read(jaxfish.Source(path, decimal=","))["value"].to_list() == [1234, 2500]
    assert read(jaxfish.Source(path, decimal="."))["value"].to_list() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.75", "0", r"row 3, column 'value'.*not above zero"),
        ("0.125", "0", r"row 3, column 'cv'.*not above zero"),
        ("0.125", "12.5", r"row 3, column 'cv'.*percentage"),
        ("0.125", "", r"row 3, column 'cv'.*missing"),
        ("0.75", "0.75 kg", r"row 3, column 'value'.*not a number"),
        ("0.75", "inf", r"row 3, column 'value'.*not a number"),
        ("1986", "1985", r"row 3, column 'year'.*duplicate of row 2"),
        ("1986", "1985.5", r"row 3, column 'year'.*duplicate of row 2"),
        ("1234.5", "1,234.5", r"row 2: 5 fields"),
        ("1985,P", '1985,"P', r"row 2: a quote opens"),
        ("value", "valeu", r"no column 'value'. Did you mean 'valeu'"),
    ],
)
def test_bad_input_is_named(old, new, message, saved):
    with pytest.raises(jaxfish.InputError, match=rf"indices.csv.*{message}"):
        read(saved(CLEAN.replace(old, new)))


WORDS = [
    "year",
    "index",
    "value",
    "cv",
    "catch",
    "age",
    "weight",
    "maturity",
    "natural_mortality",
    "selectivity",
    "stock",
    "rate",
    "se",
    "years",
    "r_max",
]
PIECES = st.sampled_from(
    [*WORDS, *',;\t "\n\r\0.-#', "1985", "0.2", "1", "1e999", "NA", "#V3.30\n", "-9999"]
) | st.text(max_size=3)
STARTS = [
    "",
    CLEAN,
    ",".join(WORDS) + "\n" + "1," * 14 + "1\n",
    "#V3.30\n1 2 1 12 2 1 1 9 1 1\n1 1 1 1 0 a\n",
]


@settings(max_examples=400)
@given(
    start=st.sampled_from(STARTS),
    rest=st.lists(PIECES, max_size=40).map(lambda x: "".join(x).encode()) | st.binary(),
)
def test_any_text_gives_a_table_or_an_input_error(start, rest, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "anything.csv"
    path.write_bytes(start.encode() + rest)
    readers = (
        lambda: read(path),
        lambda: read_rates(path, Findings()),
        lambda: read_catch(path, {"catch": Fleet()}, Findings())[0],
        lambda: read_life_history(path, ["selectivity"], Findings()),
    )
    for reader in readers:
        with contextlib.suppress(jaxfish.InputError):
            assert len(reader()) > 0
