"""``report.html`` and the figure files."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxfish._io.record import Record
from jaxfish._results.report import (
    plates,
    strategies,
    tables,
    wording,
)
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
_MOST_ROWS = 300


def report_files(result: Record) -> dict[str, bytes]:
    drawn = plates.drawn(result)
    files = {f"figures/{x.name}.{kind}": y for x in drawn for kind, y in x.images.items()}
    shown = [(x.name, x.caption, *map(_encoded, (x.images["svg"], x.data))) for x in drawn]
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
