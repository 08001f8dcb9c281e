"""Which figures a result has, and their files."""

import io
import warnings
from contextlib import suppress
from importlib import import_module
from typing import NamedTuple

import matplotlib as mpl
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
)
from jaxfish._results.report.drawing import STYLE, Plates
from jaxfish._runtime.helpers import Claim, shared

_WITH_FIGURES = ("standardize", "combine", "meta")  # the methods that draw their own
_DPI = 150


class Drawn(NamedTuple):
    name: str
    caption: str
    images: dict[str, bytes]  # by file type
    data: bytes  # as CSV


def figures_of(result: Record) -> dict[str, Figure]:
    with mpl.rc_context(STYLE):
        return {plate.name: plate.figure for plate in _plates(result)}


def drawn(result: Record) -> list[Drawn]:
    return shared(_share, Record(**vars(result)))


def _share(result: Record, claim: Claim) -> dict[int, Drawn]:
    own = {}
    # The draws of a failed fit may be impossible to plot. Its numbers must still be saved.
    tolerated = () if result.converged else (ValueError, OverflowError)
    with mpl.rc_context(STYLE), warnings.catch_warnings(), suppress(*tolerated):
        # The page's text uses the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for number, (name, caption, figure, data) in enumerate(_plates(result)):
            if claim(number):
                write_csv(data, text := io.StringIO())
                own[number] = Drawn(name, caption, _images(figure), text.getvalue().encode())
    return own


def _images(figure: Figure) -> dict[str, bytes]:
    """By file type. While it has a layout engine, saving would draw it twice."""
    figure.set_dpi(_DPI)
    for axes in figure.axes:
        axes.spines[:].set_in_layout(False)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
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
