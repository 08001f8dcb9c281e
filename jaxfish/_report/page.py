"""``report.html`` and the figure files."""

import base64
import io
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from jaxfish._io.record import Record
from jaxfish._report import index_figures, stock_figures, strategies, wording
from jaxfish._report.drawing import STYLE, Plates

_TITLES = {
    "ssra": "Stock status",
    "assess": "Stock assessment",
    "combine": "Combined index",
    "standardize": "Survey index",
    "meta": "Rates of increase",
    "study": "Simulation study",
    "mse": "Management strategy evaluation",
}
_TABLES = {
    "advice": "Advice, where ofl is the overfishing limit and abc the acceptable catch",
    "mohns_rho": "Retrospective bias",
    "mase": "Hindcast skill",
    "composition_weights": "The weight and the fit of each source of compositions",
    "runs_test": "Runs test of the residuals",
    "index": "Index",
    "comparison": "The interactions compared by PSIS-LOO",
    "predictive_checks": "Posterior predictive checks",
}
_KOBE = {"p_ssb_above_msy": "SSB >= SSBmsy", "p_f_below_msy": "F <= Fmsy", "p_both": "both"}
_DPI = 150
_MOST_ROWS = 300
_MOST_COLUMNS = 12


def figures_of(result: Record) -> dict[str, Figure]:
    with mpl.rc_context(STYLE):
        return {plate.name: plate.figure for plate in _plates(result)}


def report_files(result: Record) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    shown = []
    # The draws of a failed fit may be impossible to plot. Its numbers must still be saved.
    tolerated = () if result.converged else (ValueError, OverflowError)
    with mpl.rc_context(STYLE), warnings.catch_warnings(), suppress(*tolerated):
        # The page's text uses the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, caption, figure in _plates(result):
            files |= {f"figures/{name}.{kind}": x for kind, x in _images(figure).items()}
            shown.append((caption, base64.b64encode(files[f"figures/{name}.svg"]).decode()))
    template = jinja2.Template(
        Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True
    )
    order = {"fail": 0, "warn": 1, "pass": 2}
    page = template.render(
        title=result.run["settings"].get("title") or _TITLES[result.run["command"]],
        answer=(strategies if result.run["command"] == "mse" else wording).answer(result),
        converged=result.converged,
        checks=sorted(result.checks, key=lambda check: order[check.status]),
        figures=shown,
        tables=[_cells(*entry) for entry in _tables(result)],
        run=result.run,
        settings=json.dumps(_without_percentiles(result.run), indent=1, ensure_ascii=False),
    )
    return files | {"report.html": page.encode()}


def _images(figure: Figure) -> dict[str, bytes]:
    """The figure by file type. While it has a layout engine, saving would draw it twice."""
    figure.set_dpi(_DPI)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    figure.savefig(svg, format="svg", dpi=_DPI, metadata={"Date": None})
    return {"png": png.getvalue(), "svg": svg.getvalue()}


def _plates(result: Record) -> Plates:
    command, unit = result.run["command"], result.run["settings"].get("catch_unit") or "catch units"

    def of_stage(stage: str) -> dict[str, pd.DataFrame]:
        own = {
            k.removeprefix(f"{stage}_"): t
            for k, t in result.tables.items()
            if k.startswith(f"{stage}_")
        }
        return result.tables if command == stage else own

    if "inputs/catch" in result.tables:
        yield from stock_figures.stock(result, unit)
    if tables := of_stage("standardize"):
        yield from index_figures.standardized(tables, result.run.get("per_effort"))
    if tables := of_stage("combine"):
        yield from index_figures.combined(tables)
    if command == "meta":
        yield from index_figures.meta(result)
    if command == "study":
        yield from index_figures.study(result.summary)
    if command == "mse":
        yield from strategies.plates(result)


def _tables(result: Record) -> Iterator[tuple[str, str, pd.DataFrame]]:
    summary = result.summary
    if result.run["command"] == "study":
        yield "Results", "results", summary
        return
    if result.run["command"] == "mse":
        for scenario in summary["scenario"].unique():
            title = f"Scenario '{scenario}': means, with their Monte Carlo errors"
            yield title, "performance", strategies.table(result, scenario)
        yield "Future data, where 'every' is in years", "monitoring", result.tables["monitoring"]
        return
    if "advice" in result.tables:
        yield _TABLES["advice"], "advice", result.tables["advice"]
    if (kobe := result.tables.get("kobe_matrix")) is not None:
        for column, event in _KOBE.items():
            wide = (
                (100 * kobe.pivot(index="catch", columns="year", values=column)).round().astype(int)
            )
            wide = wide.iloc[:, :: -(-wide.shape[1] // _MOST_COLUMNS)]
            yield (
                f"Kobe matrix: the percentage of draws with {event}, by constant catch",
                "kobe_matrix",
                wide.reset_index(),
            )
    if (moved := result.tables.get("prior_sensitivity")) is not None:
        moved = moved[~moved["quantity"].str.startswith("p_")]
        wide = moved.pivot_table("value", ["prior", "change"], "quantity", sort=False)
        yield (
            "Status and advice under a change to each prior",
            "prior_sensitivity",
            wide.reset_index(),
        )
    latest = summary["year"].isna() | (summary["year"] == summary["year"].max())
    yield "Parameters, and the last year", "summary", summary[latest]
    for name, title in list(_TABLES.items())[1:]:
        if name in result.tables:
            yield title, name, result.tables[name]


def _cells(title: str, name: str, table: pd.DataFrame) -> dict[str, Any]:
    text = table.head(_MOST_ROWS).astype(object).map(wording.number)
    if "r_hat" in table and name != "performance":  # whose columns are the user's names
        text["r_hat"] = (
            table["r_hat"].head(_MOST_ROWS).map(lambda x: "" if pd.isna(x) else f"{x:.3f}")
        )
    text = text.loc[:, filled := (text != "").any().to_numpy()]
    numeric = list(map(pd.api.types.is_numeric_dtype, table.dtypes[filled]))
    more = max(len(table) - _MOST_ROWS, 0)
    return {
        "title": title,
        "name": name,
        "columns": text.columns,
        "rows": text.to_numpy(),
        "numeric": numeric,
        "more": more,
    }


def _without_percentiles(value: object) -> Any:
    if isinstance(value, dict):
        return {k: _without_percentiles(v) for k, v in value.items() if k != "percentiles"}
    return value
