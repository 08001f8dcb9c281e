"""``report.html`` and the figure files."""

import base64
import io
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxfish._io.csv_files import write_csv
from jaxfish._io.record import Record
from jaxfish._results.report import (
    review_figures,
    state_space,
    stock_figures,
    strategies,
    study_figures,
    tables,
    wording,
)
from jaxfish._results.report.drawing import STYLE, Plates
from jaxfish._results.report.rounding import number
from jaxfish._results.report.tables import Table
from jaxfish._results.report.vocabulary import Words, in_prose

_TITLES = {
    "ssra": "Stock status",
    "fit": "Stock status",
    "assess": "Stock assessment",
    "combine": "Combined index",
    "standardize": "Survey index",
    "meta": "Rates of increase",
    "study": "Simulation study",
    "compare": "Assessments compared",
    "mse": "Management strategy evaluation",
}
_WITH_FIGURES = ("standardize", "combine", "meta")  # the methods that draw their own
_DPI = 150
_MOST_ROWS = 300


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
        for name, caption, figure, data in _plates(result):
            files |= {f"figures/{name}.{kind}": x for kind, x in _images(figure).items()}
            write_csv(data, text := io.StringIO())
            embedded = files[f"figures/{name}.svg"], text.getvalue().encode()
            shown.append((name, caption, *map(_encoded, embedded)))
    template = jinja2.Template(
        Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True
    )
    order = {"fail": 0, "warn": 1, "pass": 2}
    checks, words = sorted(result.checks, key=lambda check: order[check.status]), Words(result)
    page = template.render(
        title=result.run["settings"].get("title") or _TITLES[result.run["command"]],
        answer=wording.answer(result),
        of_stock="inputs/catch" in result.tables or result.run["command"] in ("compare", "mse"),
        leading=list(map(_cells, tables.leading(result))),
        converged=result.converged,
        checks=[(x, _name(x.name, words), in_prose(x.message)) for x in checks],
        figures=shown,
        tables=list(map(_cells, _tables(result))),
        run=result.run,
        settings=_encoded(json.dumps(_without_percentiles(result.run), indent=1).encode()),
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
    command = result.run["command"]

    def of_stage(stage: str) -> dict[str, pd.DataFrame]:
        own = {
            k.removeprefix(f"{stage}_"): t
            for k, t in result.tables.items()
            if k.startswith(f"{stage}_")
        }
        return result.tables if command == stage else own

    yield from state_space.plates(result)
    if "inputs/catch" in result.tables:
        yield from stock_figures.stock(result)
    yield from review_figures.plates(result)
    for method in _WITH_FIGURES:
        if own := of_stage(method):
            yield from import_module(f"jaxfish._methods.{method}.figures").plates(own, result)
    if command == "study":
        yield from study_figures.plates(result.summary)
    if command == "mse":
        yield from strategies.plates(result)


def _tables(result: Record) -> Iterator[Table]:
    return strategies.tables(result) if result.run["command"] == "mse" else tables.details(result)


def _cells(table: Table) -> dict[str, Any]:
    text = table.cells.head(_MOST_ROWS).astype(object).map(number)
    numeric = np.array(list(map(pd.api.types.is_numeric_dtype, table.cells.dtypes)))
    if table.texts is not None:
        numeric = np.arange(len(numeric)) >= table.texts
    filled = (text != "").any().to_numpy()
    return table._asdict() | {
        "columns": text.columns[filled],
        "rows": text.to_numpy()[:, filled],
        "numeric": numeric[filled],
        "more": max(len(table.cells) - _MOST_ROWS, 0),
    }


def _name(check: str, words: Words) -> str:
    """A name that the user gave stays as it is."""
    owner, colon, name = check.rpartition(": ")
    return check if owner in ("decisions", "tuning") else owner + colon + words(name)


def _encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _without_percentiles(value: object) -> Any:
    if isinstance(value, dict):
        return {k: _without_percentiles(v) for k, v in value.items() if k != "percentiles"}
    return value
