import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxfish
from jaxfish._io.checklist import Check
from jaxfish._io.summary import posterior_of
from jaxfish._results import result as _result
from jaxfish._runtime.errors import Findings

NAMES = ["=1+1", "'=x", "NA", "-a,b", '@"q"', "", "0.10"]


def result(value=0.1, command="combine", extra=()):
    table = pd.DataFrame(
        {
            "label": NAMES,
            "year": pd.array([None, *range(6)], "Int64"),
            "=mean": value / 3,
            "ok": True,
        }
    )
    posterior = posterior_of({"x": (np.full((2, 3, 7), value), "series")}, series=NAMES)
    tables = dict.fromkeys(("summary", *extra), table)
    return _result.make_result(
        command, tables, posterior, [Check("a", "warn", "b")], Findings(), settings={}
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_result_reloads_whole_and_its_text_is_no_formula(tmp_path):
    result().save(tmp_path, report=False)
    loaded = jaxfish.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.summary, result().summary, check_exact=True)
    xr.testing.assert_equal(loaded.posterior, result().posterior)
    assert (loaded.checks, loaded.run) == (result().checks, result().run)
    cells = pd.read_csv(
        tmp_path / "summary.csv", header=None, dtype=str, keep_default_na=False
    ).to_numpy()
    assert not [cell for cell in cells.ravel() if cell.startswith(("=", "+", "-", "@"))]


def test_format_1_still_opens_and_a_later_one_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "result_v1", tmp_path / "old")
    old = jaxfish.load(folder)
    pd.testing.assert_frame_equal(old.summary, result().summary, check_exact=True)
    xr.testing.assert_equal(old.posterior, result().posterior)
    manifest = json.loads((folder / "run.json").read_text()) | {"format_version": 99}
    (folder / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(jaxfish.InputError, match="format_version 99"):
        jaxfish.load(folder)


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), jaxfish.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_an_interrupt_leaves_the_old_result(error, raised, tmp_path, monkeypatch):
    result().save(tmp_path, report=False)
    before = contents(tmp_path)

    def fail(_, path):
        path.write_bytes(b"half")
        raise error

    monkeypatch.setattr(_result, "_write_draws", fail)
    for folder in (tmp_path, tmp_path / "new" / "inner"):
        with pytest.raises(raised):
            result(5.0).save(folder, report=False)
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


def test_only_jaxfishs_own_outdated_files_are_removed(tmp_path):
    (tmp_path / "index.csv").write_text("mine")
    with pytest.raises(jaxfish.InputError, match="did not write this file"):
        result(extra=["index"]).save(tmp_path, report=False)
    result(extra=["sensitivity", "gradients"]).save(tmp_path, report=False)
    result(extra=["gradients"]).save(tmp_path, report=False)
    result(command="ssra").save(tmp_path, report=False, overwrite=True)
    assert (tmp_path / "index.csv").read_text() == "mine"
    assert not (tmp_path / "sensitivity.csv").exists() and (tmp_path / "gradients.csv").exists()
