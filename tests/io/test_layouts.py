"""Other tools' files, as their users saved them."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._io import export
from jaxfish._io.indices import read_indices
from jaxfish._methods.ssra.inputs.catch import read_catch
from jaxfish._methods.ssra.inputs.config import Fleet
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.standardize.inputs import tows as standardize
from jaxfish._runtime.errors import Findings
from tests.reference import small_config

SYNTHESIS = """#V3.30
2000 2002 # years
2 6 6 2 1 1 10 1 3
1 -1 1 1 0 trawl
1 -1 1 2 0 sport
3 1 1 2 0 survey
-999 1 1 7 0.01
2000 1 1 10 0.01
2000 2 1 5 0.01
-2001 1 1 99 0.01
2002 2 1 20 0.01
2002 1 2 3 0.01
-9999 0 0 0 0
1 2 0 0
2 1 0 0
3 0 -1 0
2000 7 1 0.5 0.1
2000 4 3 200 20
2001 4 -3 1 1
-2001 4 3 1 1
2002 4 3 100 30
-9999 1 1 1 1
"""


def catch(source, *columns):
    findings = Findings()
    table = read_catch(source, {"catch": Fleet(catch=list(columns) or None)}, findings).table
    findings.stop_if_any()
    return table.set_index("year")["catch"]


def test_stock_synthesis_seasons_switches_units_and_equilibrium(tmp_path):
    path, config = tmp_path / "data.ss", small_config()
    path.write_text(SYNTHESIS)
    config["data"] |= {"catch": path, "indices": {"path": path, "only": ["survey"]}}
    inputs = read_inputs(config | {"fleets": {"trawl": {}}}, Findings())
    assert inputs.tables["catch"]["trawl"].to_list() == [15, 0, 20]
    assert inputs.config.model.equilibrium_catch == 7
    assert (inputs.config.indices["survey"].units, inputs.config.indices["survey"].time) == (
        "numbers",
        0.25,
    )
    np.testing.assert_allclose(np.expm1(inputs.tables["indices"]["se_log"] ** 2), [0.1**2, 0.3**2])
    with pytest.raises(jaxfish.InputError, match="'sport' gives its catch in numbers"):
        catch(path, "trawl", "sport")
    with pytest.raises(jaxfish.InputError, match="'trawl' has units 2"):
        read_indices(path, Findings())
    path.write_text(SYNTHESIS.replace("3.30", "3.24"))
    with pytest.raises(jaxfish.InputError, match=r"Stock Synthesis 3\.24"):
        catch(path)


def test_real_stock_synthesis_files(shared):
    hake, petrale = (
        shared / "user_files" / "stock_synthesis" / n
        for n in ("2018hake_data.SS", "petrale_data.ss")
    )
    assert (len(catch(hake)), catch(hake)[2017]) == (52, 440380)
    survey = read_indices(hake, Findings())
    assert len(survey) == 12 and survey.iloc[0].to_list() == [
        1995,
        "Acoustic_Survey",
        1318040,
        0.0893,
    ]
    with pytest.raises(jaxfish.InputError, match=r"never added up unasked.*North, South"):
        catch(petrale)
    assert catch(petrale, "North")[[1876, 1896]].to_list() == [0, 0.241593625]
    assert read_indices(petrale, Findings())["index"].value_counts().to_dict() == {
        "WCGBTS": 19,
        "Triennial": 9,
    }


def test_jabba_tables_read_and_write(shared):
    folder, findings = shared / "user_files" / "jabba", Findings()
    table = read_indices(
        jaxfish.Source(folder / "cpueSWO_SA.csv", se=folder / "seSWO_SA.csv"), findings
    )
    assert not findings.problems and catch(folder / "CatchSWO_SA.csv")[1951] == 200
    for column, name in (("value", "cpueSWO_SA.csv"), ("se_log", "seSWO_SA.csv")):
        theirs = pd.read_csv(folder / name).dropna(axis=1, how="all")
        pd.testing.assert_frame_equal(
            export.jabba_table(table, column, (1950, 2015)), theirs, check_like=True
        )


def test_stock_synthesis_rows():
    index = pd.DataFrame(
        {"year": [2000, 2001], "index": ["a\nb", "c"], "value": [1234.5, 2], "se_log": 0.1}
    )
    rows = np.loadtxt(io.StringIO(export.stock_synthesis_rows(index, 3, 7)))
    assert rows.tolist() == [[2000, 7, 3, 1234.5, 0.1], [2001, 7, 4, 2, 0.1]]


def test_nwfsc_tows_limits_and_subareas(shared):
    folder = shared / "user_files" / "nwfscDeltaGLM"
    strata = jaxfish.Source(folder / "defaultLimits.csv", areas=folder / "SA3.txt")
    inputs = standardize.read_inputs(
        folder / "Example_Species.csv", strata, standardize.Settings(species="all"), Findings()
    )
    expected = pd.read_csv(shared / "cases" / "west_coast_trawl" / "strata.csv")
    np.testing.assert_allclose(inputs.strata["area"], expected["area"], rtol=1e-6)
    assert inputs.species == ["EXPANDED_WT_KG"] and len(inputs.tows) + inputs.left_out == 4475
    assert inputs.tows.iloc[0][["stratum", "area_swept"]].to_list() == [
        "E",
        pytest.approx(1.656714800772),
    ]


def test_fleet_columns_are_added_only_when_named(shared):
    hake = shared / "user_files" / "user_tables" / "landings-tac-history.csv"
    with pytest.raises(jaxfish.InputError, match="never added up unasked"):
        catch(hake)
    assert catch(hake, "U.S. Foreign", "Canada Foreign")[1966] == 137_700


def test_an_xls_sheet_with_three_header_rows(shared):
    (book,) = (shared / "user_files" / "ram_legacy").glob("*.xls")
    tonnes = catch(jaxfish.Source(book, sheet="timeseries", columns={"catch": "TOTAL CATCH"}))
    pounds = pd.read_csv(shared / "cases" / "spanish_mackerel" / "catch.csv")["catch"]
    np.testing.assert_allclose(tonnes * 2204.6226, pounds, rtol=1e-5)
