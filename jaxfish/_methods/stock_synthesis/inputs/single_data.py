"""The indices, discards, mean sizes and mean sizes at age of a data file."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.stock_synthesis.data_file import Record
from jaxfish._io.stock_synthesis.words import Rows, no_rows
from jaxfish._methods.stock_synthesis.design import Block, Site
from jaxfish._methods.stock_synthesis.inputs.fleets import PARAMETER_DEVIATION
from jaxfish._methods.stock_synthesis.inputs.rows import RETAINED, Listed, Occasions
from jaxfish._methods.stock_synthesis.parameters import ZERO
from jaxfish._methods.stock_synthesis.series import (
    LOGNORMAL,
    NORMAL,
    TRUNCATED,
    Discards,
    Index,
    MeanSizes,
)
from jaxfish._workflows.contract import Source

_LEAST_SD = 1e-3
_OF_F = 2
_UNITS = (0, 1, _OF_F, *range(30, 37))


class Part(NamedTuple):
    block: Block
    arrays: Any
    sources: list[Source]


def indices(occasions: Occasions) -> Iterator[Part]:
    files, control, data = occasions.files, occasions.files.control, occasions.files.data
    listed = occasions.listed(_rows(data.indices), "indices", 1)
    if not len(listed.lines):
        return
    listed, sites = listed.in_sites(listed.fleet.tolist())
    units, error = np.array([data.index_scales[k][2:] for k in listed.fleet], int).T
    observed, se, logged = listed.values[:, 3], listed.values[:, 4], error >= 0
    _check_indices(occasions, listed, units, error)
    se = np.where(listed.used, _above_zero(se + control.adjustments[1, listed.fleet]), se)
    setups = [control.catchabilities[k] for k in listed.fleet]
    followed = [
        x.other - 1 if x.link in (2, 4) else k for k, x in zip(listed.fleet, setups, strict=True)
    ]
    years = np.where(followed == listed.fleet, listed.year, _first_years(occasions)[followed])
    floats, firsts = np.array([x.floats for x in setups]), np.array([x.start for x in sites])
    retained = RETAINED * np.array(list(map(occasions.retains, listed.fleet)))
    arrays = Index._make(
        [
            occasions.samples(listed, retained, se),
            np.where(logged, np.log(np.where(observed > 0, observed, 1)), observed),
            _above_zero(se),
            logged,
            np.where(error > 1, error, 0.0),
            1.0 * (error == 1),
            units,
            _followed(occasions, listed, units),
            np.array([control.catchabilities[k].base for k in followed]),
            years - data.first + 1,
            np.array([(x.q_offset, x.offset, x.power, x.extra_sd) for x in setups]).T,
            np.array(
                [
                    setups[k].base if control.lines[setups[k].base].set_by_data else ZERO
                    for k in firsts
                ]
            ),
            firsts,
            1.0 * (listed.fleet[firsts, None] == listed.fleet),
            floats,
            np.array([x.biased for x in setups], float),
            1.0 * listed.used,
        ]
    )
    features = [f"units {x}" for x in np.unique(units)] + ["float"] * bool(floats.any())
    features += ["power"] * any(x.power != ZERO for x in setups)
    names = [files.data.fleets[k].name for k in listed.fleet[firsts]]
    kinds = [
        ("index", x) if logged[k] else ("other", f"{x} index")
        for x, k in zip(names, firsts, strict=True)
    ]
    yield _part("index", arrays, listed, sites, kinds, (observed, se), features)


def discards(occasions: Occasions) -> Iterator[Part]:
    control, data = occasions.files.control, occasions.files.data
    rows, scales = _rows(data.discards), {x.fleet - 1: x for x in data.discard_scales}
    rows.values[:, 2] = np.where(rows.values[:, 3] < 0, -abs(rows.values[:, 2]), rows.values[:, 2])
    listed = occasions.listed(rows, "discards", 2)
    if not len(listed.lines):
        return
    listed, sites = listed.in_sites(listed.fleet.tolist())
    sound = [
        k in scales and k in control.landings.fleets and occasions.retains(k) for k in listed.fleet
    ]
    data.words.require(
        listed.rows, np.array(sound), "this fleet has no catch, retention or units of discards."
    )
    for scale in (x for x in scales.values() if x.units not in (1, 2, 3) or x.error < TRUNCATED):
        raise data.words.wrong("there are no such units or errors of discards.", scale.line)
    units, error = np.array([scales[k][2:] for k in listed.fleet], int).T
    observed, cv = abs(listed.values[:, 3]), listed.values[:, 4]
    positive = (error != LOGNORMAL) | (observed > 0) | ~listed.used
    data.words.require(
        listed.rows,
        positive & (cv >= 0),
        "a lognormal discard must be above zero, and no SE below it.",
    )
    sd = _above_zero(cv) * np.where(np.isin(error, (NORMAL, LOGNORMAL)), 1, observed)
    sd = np.maximum(sd + control.adjustments[2, listed.fleet], _LEAST_SD)
    columns = np.searchsorted(control.landings.fleets, listed.fleet)
    arrays = Discards._make(
        [
            occasions.samples(listed, 0 * listed.fleet, cv),
            observed,
            sd,
            error,
            columns,
            (units == 3) | np.array([data.fleets[k].in_numbers for k in listed.fleet]),
            units == 2,
            control.landings.observed[listed.year - data.first + 1, columns] > 0,
        ]
    )
    features = ["truncated"] * bool((error == TRUNCATED).any())
    kinds = _others(occasions, listed, sites, "discards")
    yield _part("discard", arrays, listed, sites, kinds, (observed, sd), features)


def mean_sizes(occasions: Occasions) -> Iterator[Part]:
    control, data = occasions.files.control, occasions.files.data
    listed = occasions.listed(data.sections.mean_sizes, "mean sizes", 3)
    if not len(listed.lines):
        return
    listed, sites = listed.in_sites(listed.fleet.tolist())
    kind, observed, cv = listed.values[:, 4:].T
    sound = (observed > 0) & np.isin(kind, (1, 2)) & (data.sections.mean_size_df > 0)
    fault = "give a type of 1 or 2, and a mean size and degrees of freedom above zero."
    data.words.require(listed.rows, sound, fault)
    sd = observed * _above_zero(cv + control.adjustments[3, listed.fleet])
    samples = occasions.samples(listed, occasions.partitions(listed, 3), cv)
    freedom = np.float64(data.sections.mean_size_df)
    arrays = MeanSizes._make([samples, observed, sd, kind == 2, 0 * listed.fleet, freedom])
    kinds = _others(occasions, listed, sites, "mean sizes")
    yield _part("mean size", arrays, listed, sites, kinds, (observed, sd))


def sizes_at_age(occasions: Occasions) -> Iterator[Part]:
    control, data = occasions.files.control, occasions.files.data
    listed = occasions.listed(data.sections.sizes_at_age, "mean sizes at age", 7)
    if not len(listed.lines):
        return
    listed, sites = listed.in_sites(listed.fleet.tolist())
    definition = listed.values[:, 5].astype(int)
    known = np.isin(abs(definition) - 1, range(len(data.sections.ageing)))
    data.words.require(listed.rows, known, "there is no such ageing error.")
    observed, fish = listed.values[:, 7:].reshape(len(known), 2, data.sexes, -1).swapaxes(0, 1)
    fish = np.maximum(fish, 0) * (observed > 0) * control.adjustments[6, listed.fleet, None, None]
    samples = occasions.samples(listed, occasions.partitions(listed, 4), listed.values[:, 6])
    own = np.sqrt(fish), definition < 0, abs(definition) - 1, np.float64(0)
    kinds = _others(occasions, listed, sites, "sizes at age")
    yield _part("size at age", MeanSizes._make([samples, observed, *own]), listed, sites, kinds)


def yearly_table(listed: Listed, site: slice, columns: Sequence[np.ndarray] = ()) -> pd.DataFrame:
    """Of the rows of a site that are fitted. ``columns`` are any values and their SEs."""
    table = {"year": listed.year[site], "row": np.arange(site.stop - site.start)}
    table |= {name: x[site] for name, x in zip(("value", "se"), columns, strict=False)}
    return pd.DataFrame(table)[listed.weight[site] != 0].sort_values("year", ignore_index=True)


def _part(
    kind: str,
    arrays: Any,
    listed: Listed,
    sites: list[slice],
    kinds: list[tuple[str, str]],
    columns: Sequence[np.ndarray] = (),
    features: Sequence[str] = (),
) -> Part:
    """With a source for each site, whose kind and name are given."""
    sources = [
        Source(*named, yearly_table(listed, site, columns), (), has_scale=True)
        for named, site in zip(kinds, sites, strict=True)
    ]
    own = (
        Site(x.label, int(site.stop - site.start)) for x, site in zip(sources, sites, strict=True)
    )
    fitted = [x._replace(sites=(x.label,)) for x in sources if len(x.table)]
    return Part(Block(kind, tuple(own), tuple(features)), arrays, fitted)


def _others(
    occasions: Occasions, listed: Listed, sites: list[slice], what: str
) -> list[tuple[str, str]]:
    fleets = occasions.files.data.fleets
    return [("other", f"{fleets[listed.fleet[x.start]].name} {what}") for x in sites]


def _rows(records: list[Record] | None) -> Rows:
    table = np.array(records or [], float).reshape(-1, 6)
    return Rows(table[:, 0].astype(int), table[:, 1:]) if records else no_rows(5)


def _above_zero(sd: np.ndarray) -> np.ndarray:
    return np.where(sd > 0, sd, _LEAST_SD)


def _check_indices(
    occasions: Occasions, listed: Listed, units: np.ndarray, error: np.ndarray
) -> None:
    data, rows = occasions.files.data, listed.rows
    for k in np.flatnonzero(
        ~np.isin(units, _UNITS) | (error < NORMAL) | ((units >= 35) & (error >= 0))
    ):
        line = data.index_scales[listed.fleet[k]].line
        raise data.words.wrong("there is no index with these units and errors.", line)
    sound = ((error < 0) | (rows.values[:, 3] > 0) | ~listed.used) & (rows.values[:, 4] >= 0)
    data.words.require(rows, sound, "a lognormal index must be above zero, and no SE below it.")
    fishes = np.isin(listed.fleet, occasions.files.control.landings.fleets)
    data.words.require(rows, fishes | (units != _OF_F), "an index of F needs a fleet with a catch.")
    repeats = pd.DataFrame(np.c_[listed.year, listed.subseason, listed.fleet]).duplicated()
    data.words.require(
        rows, ~repeats.to_numpy(), "this fleet already has an index in this subseason."
    )


def _first_years(occasions: Occasions) -> np.ndarray:
    """Of each fleet's index, whose catchability then is what a mirror takes."""
    data = occasions.files.data
    years = np.full(len(data.fleets), data.first)
    for record in reversed([x for x in data.indices or () if data.covers(x)]):
        years[abs(int(record.fleet)) - 1] = record.year
    return years


def _followed(occasions: Occasions, listed: Listed, units: np.ndarray) -> np.ndarray:
    """The fleet whose F, or the index of the deviation, that each row follows."""
    control = occasions.files.control
    followed = np.searchsorted(control.landings.fleets, listed.fleet)
    deviating = [x for x in control.table.variations if x.vector]
    for k in np.flatnonzero(units == PARAMETER_DEVIATION):
        setup = control.catchabilities[listed.fleet[k]]
        if not 0 < setup.other <= len(deviating):
            raise control.words.wrong("there is no such vector of deviations.", setup.line)
        own, year = deviating[setup.other - 1], listed.year[k]
        assert own.vector
        inside = own.years[0] <= year <= own.years[1]
        followed[k] = own.vector.first_index + year - own.years[0] if inside else ZERO
    return followed
