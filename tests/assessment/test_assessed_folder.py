"""A folder holds one fit, whole, and no run replaces its own input."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import jaxfish
from jaxfish._cli.main import main
from jaxfish._commands.assess import api
from jaxfish._results.report import page
from tests.helpers import ASSESSMENT, config_of, edit, files_in, row

QUICK = "--no-report", "--quiet"


@pytest.fixture(scope="module")
def assessed(tmp_path_factory):
    out = tmp_path_factory.mktemp("assessed")
    jaxfish.assess(ASSESSMENT / "base" / "ssra.toml", out=out)
    return out


@pytest.fixture
def out(assessed, enter):
    enter("base")
    return shutil.copytree(assessed, Path("out"))


def listed(folder):
    return {"run.json", *jaxfish._io.folder.read_manifest(Path(folder))["files"]}


def interrupt(*_):
    raise KeyboardInterrupt


def test_a_new_fit_leaves_no_older_advice_or_stage(out):
    (out / "ssra" / "mine.txt").write_text("notes")
    assert main(["ssra", "doubled.toml", "--out", "out", *QUICK]) == 0
    assert set(files_in(out)) == listed(out) | {"ssra/mine.txt"}
    assert not (out / "advice.csv").exists() and not (out / "diagnostics").exists()


def test_advice_keeps_the_stages_and_a_shorter_assessment_drops_one(out):
    stages = {name: x for name, x in files_in(out).items() if name.startswith(("ssra/", "diag"))}
    assert main(["advise", "out", *QUICK]) == 0
    assert stages.items() <= files_in(out).items()
    edit("ssra.toml", "title =", "diagnostics = false\ntitle =")
    assert jaxfish.assess("ssra.toml", out=out).run["stages"]["ssra"]["reused"]
    assert set(files_in(out)) == listed(out) | {f"ssra/{name}" for name in listed(out / "ssra")}


def test_an_interrupted_assessment_changes_nothing_and_resumes(out, monkeypatch):
    before, command = files_in(out), ["assess", "doubled.toml", "--out", "out", "--quiet"]
    for module, name in ((api, "diagnose"), (page, "report_files")):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, interrupt)
            assert main(command) == 130
        assert files_in(out) == before
    assert main([*command, "--no-report"]) == 0
    result = jaxfish.load(out)
    assert [stage["reused"] for stage in result.run["stages"].values()] == [True, True]
    assert row(result, "msy")["mean"] == row(jaxfish.load(out / "ssra"), "msy")["mean"] > 2000
    assert not list(out.glob(".*"))


def test_no_run_replaces_its_input(out, capsys):
    def refused(name, *command):
        before = files_in(out)
        assert main([*command, "--out", "out", *QUICK]) == 2
        assert f"{Path(name)}: this is an input" in capsys.readouterr().err
        assert files_in(out) == before

    Path("study.toml").write_text('self_test = "out"')
    refused("out/run.json", "study", "study.toml")
    shutil.copy("../input_overwritten/catch.csv", out / "inputs")
    edit("doubled.toml", "catch_doubled.csv", "out/inputs/catch.csv")
    refused("out/inputs/catch.csv", "ssra", "doubled.toml")
    assert (
        main(["combine", "../input_overwritten/index.csv", "--out", "out", "--overwrite", *QUICK])
        == 0
    )
    shutil.copy("../input_overwritten/index.csv", out)
    refused("out/index.csv", "combine", "out/../out/index.csv")
    with pytest.raises(jaxfish.InputError, match="this is an input"):
        jaxfish.combine("out/index.csv").save(out, report=False)


def test_another_commands_files_stay_and_are_named(enter, capsys):
    enter("base")
    assert main(["combine", "../input_overwritten/index.csv", "--out", "out", *QUICK]) == 0
    index = Path("out/index.csv").read_bytes()
    edit("ssra.toml", '"indices.csv"', '"out/index.csv"')
    capsys.readouterr()
    assert main(["ssra", "ssra.toml", "--out", "out", *QUICK]) == 0
    text = capsys.readouterr().err
    assert (
        "no part of this result: arithmetic_mean.csv, gradients.csv" in text
        and "index.csv" not in text
    )
    assert Path("out/index.csv").read_bytes() == index
    assert jaxfish.load("out/earlier_combine").run["command"] == "combine"


def test_no_run_replaces_another_kind_of_result_unasked(out, capsys):
    before, index = files_in(out), "../input_overwritten/index.csv"
    shutil.copytree(out, "fit")
    Path("mse.toml").write_text('fit = "fit"\n[procedures.a]\nrule = "constant_catch"\ncatch = 1')
    for command in (["mse", "mse.toml"], ["combine", index]):
        assert main([*command, "--out", "out", *QUICK]) == 2
        assert "holds a result of assess" in capsys.readouterr().err
    combined = jaxfish.combine(index)
    with pytest.raises(jaxfish.InputError, match="--overwrite"):
        combined.save(out, report=False)
    assert files_in(out) == before
    combined.save(out, report=False, overwrite=True)
    with pytest.raises(jaxfish.InputError, match="holds a result of combine"):
        jaxfish.assess("ssra.toml", out=out)


@pytest.mark.parametrize("with_checksums", [True, False])
def test_edited_inputs_are_not_used_with_the_old_draws(out, capsys, with_checksums):
    if not with_checksums:  # as the first releases stored it
        edit(out / "run.json", "stored_input_checksums", "unknown")
    catch = pd.read_csv(path := out / "inputs" / "catch.csv", index_col="year")
    catch.to_csv(path, lineterminator="\r\n", float_format="%.15g")
    assert main(["advise", "out", *QUICK]) == 0
    catch.iloc[-5:] *= 2
    catch.to_csv(path)
    Path("mse.toml").write_text('fit = "out"\n[procedures.a]\nrule = "constant_catch"\ncatch = 1')
    for command in (["advise", "out"], ["mse", "mse.toml"]):
        capsys.readouterr()
        assert main([*command, *QUICK]) == 2
        assert "changed after the fit" in capsys.readouterr().err


def test_a_peel_is_a_fit_to_the_truncated_data(out):
    tables = {
        name: pd.read_csv(f"{name}.csv").query("year <= 2015") for name in ("catch", "indices")
    }
    fit = jaxfish.ssra(config_of("ssra.toml", data=tables))
    peel = jaxfish.load(out).tables["retrospective"].query("last_year == 2015 and year == 2015")
    for found in peel.itertuples():
        exact = row(fit, found.quantity, 2015)
        # Each has over 1,000 effective draws. A median's error is 1.25 times a mean's.
        error = exact["sd"] * np.sqrt(2 / 1000)
        assert abs(found.median - exact["median"]) < 4 * 1.25 * error
        assert abs(found.lower - exact["lower"]) < 4 * 2.7 * error
    assert len(peel) == 4


def test_arviz_is_not_told_that_relatives_are_independent(out):
    result = jaxfish.load(out)
    assert result.posterior.sizes["chain"] == result.run["sampler"]["clouds"]
    filtered = jaxfish.ssra("ssra.toml", method="bootstrap", particles=20_000)
    for fit in (result, filtered):
        theirs = array_stats.ess(fit.posterior["steepness"].to_numpy(), method="mean")
        assert 0.5 < theirs / row(fit, "steepness")["ess"] < 2
    assert theirs < 0.2 * filtered.posterior["steepness"].size
