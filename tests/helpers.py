"""What several test modules share."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).parents[1] / "configs" / "examples"
SURVEYS = Path(__file__).parent / "failing_inputs" / "surveys"
ASSESSMENT = SURVEYS.with_name("assessment")


def blocks(page, language):
    """The code blocks of one language in a page of the manual."""
    text = (EXAMPLES.parents[1] / "docs" / page).read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def row(result, quantity, year=None, label=None):
    rows = result.summary[result.summary["quantity"] == quantity]
    if year is not None:
        rows = rows[rows["year"] == year]
    if label is not None:
        rows = rows[rows["label"] == label]
    assert len(rows) == 1
    return rows.iloc[0]


def check(result, name):
    return next(c for c in result.checks if c.name == name)


def assert_agrees(result, path):
    """The rule of the real cases: each mean within 0.2 SD, and each SD within 20%."""
    expected = pd.read_csv(path, dtype={"label": str, "year": "Int64"}).fillna({"label": ""})
    both = expected.merge(result.summary, on=["quantity", "label", "year"], suffixes=("_0", ""))
    assert len(both) == len(expected)
    assert (np.abs(both["mean"] - both["mean_0"]) <= 0.2 * both["sd_0"]).all(), both.to_string()
    assert (np.abs(both["sd"] / both["sd_0"] - 1) <= 0.2).all(), both.to_string()


def assert_same_posterior(a, b, quantities):
    """Means agree within 4.5 Monte Carlo errors."""
    both = a.summary.merge(b.summary, on=["quantity", "label", "year"])
    both = both[both["quantity"].isin(quantities) & both["ess_x"].notna()]
    error = np.sqrt(both["sd_x"] ** 2 / both["ess_x"] + both["sd_y"] ** 2 / both["ess_y"])
    assert len(both) and (np.abs(both["mean_x"] - both["mean_y"]) < 4.5 * error).all(), (
        both.to_string()
    )


def trend(result, years=3, **which):
    """The log of the last years' mean index over the first years': its median and its SD."""
    index = result.posterior["index"].sel(which).squeeze().to_numpy()
    draws = np.log(index[..., -years:].mean(-1) / index[..., :years].mean(-1))
    return np.median(draws), draws.std()


def config_of(path, **sections):
    """A config in the working folder as a dict, with keys added to some sections."""
    config = tomllib.loads(Path(path).read_text())
    for name, keys in sections.items():
        config[name] = config.get(name, {}) | keys if isinstance(keys, dict) else keys
    return config


def files_in(folder):
    """The content of every file, apart from those in hidden folders."""
    paths = {p.relative_to(folder).as_posix(): p for p in Path(folder).rglob("*") if p.is_file()}
    return {name: path.read_bytes() for name, path in paths.items() if not name.startswith(".")}


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))
