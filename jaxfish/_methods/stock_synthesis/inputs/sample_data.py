"""The compositions of a data file: lengths, ages, ages at a length and size frequencies."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import gammaln, xlogy

from jaxfish._io.samples import POOLED
from jaxfish._methods.stock_synthesis.compositions import Compositions, Conditional, as_shares
from jaxfish._methods.stock_synthesis.design import Block, Site
from jaxfish._methods.stock_synthesis.inputs import binning
from jaxfish._methods.stock_synthesis.inputs.rows import DISCARDED, Listed, Occasions
from jaxfish._methods.stock_synthesis.inputs.single_data import Part, yearly_table
from jaxfish._methods.stock_synthesis.parameters import ZERO
from jaxfish._workflows.contract import Source

_SEXES = {0: [POOLED], 1: ["female"], 2: ["male"], 3: ["female", "male"]}
_ADJUSTMENTS = {"length": 4, "age": 5, "age at length": 5, "size": 7}
_LEAST_SIZE = 1e-3

Controls = Callable[[Listed], Float[np.ndarray, "row 7"]]


def lengths(occasions: Occasions) -> Iterator[Part]:
    sections = occasions.files.data.sections
    listed = occasions.listed(sections.lengths, "lengths", 4)

    def controls(some: Listed) -> np.ndarray:
        return sections.length_controls[some.fleet, occasions.partitions(some, 4)]

    for part in _parts(occasions, "length", listed, controls, sections.length_bins):
        yield _into(part, binning.length_bins(occasions.files)[None])


def ages(occasions: Occasions) -> Iterator[Part]:
    files, sections = occasions.files, occasions.files.data.sections
    listed = occasions.listed(sections.ages, "ages", 5)
    known = np.isin(listed.values[:, 5] - 1, range(len(sections.ageing)))
    files.data.words.require(listed.rows, known, "there is no such ageing error.")
    count, ranges = len(files.control.biology.life.edges), binning.length_ranges(files, listed)
    at_length = np.isin(listed.period, listed.period[np.diff(ranges)[:, 0] < count - 1])
    # With the ageing error and the lengths at its end, a row is laid out as one of lengths.
    values = np.c_[listed.values[:, :5], listed.values[:, 8:], listed.values[:, 5] - 1, ranges]
    for kind, chosen in (("age", ~at_length), ("age at length", at_length)):
        some = listed._replace(values=values).where(chosen)
        parts = _parts(
            occasions, kind, some, lambda x: sections.age_controls[x.fleet], sections.age_bins
        )
        for part in parts:
            definitions, *ends = part.arrays.into_bins.astype(int).T
            bins = np.arange(count)
            taken = (bins >= ends[0][:, None]) & (bins <= ends[1][:, None])
            own = _grouped(part.arrays.samples.event, definitions, taken)
            yield _into(part, definitions if kind == "age" else own)


def sizes(occasions: Occasions) -> Iterator[Part]:
    for number, method in enumerate(occasions.files.data.sections.size_methods):
        what = f"sizes by method {number + 1}"
        listed = occasions.listed(method.rows, what, 6, number)
        own = [-1, max(method.constant, 0), 0, 0, method.family, method.definition, 0]
        controls = partial(lambda row, some: np.tile(row, (len(some.lines), 1)), own)
        for part in _parts(occasions, "size", listed, controls, method.edges, what):
            yield _into(part, binning.size_bins(occasions.files, method))


def _into(part: Part, into_bins: Any) -> Part:
    return part._replace(arrays=part.arrays._replace(into_bins=into_bins))


def _parts(
    occasions: Occasions,
    kind: str,
    listed: Listed,
    controls: Controls,
    edges: np.ndarray,
    what: str = "ages at length",
) -> Iterator[Part]:
    """The Dirichlet-multinomial costs more, so its samples are apart.

    Any columns after the fish are left in ``into_bins``.
    """
    data = occasions.files.data
    data.words.require(
        listed.rows, np.isin(listed.values[:, 3], range(4)), "a sample's sex is 0, 1, 2 or 3."
    )
    costly = np.isin(listed.period, listed.period[(controls(listed)[:, 4] > 0) & listed.used])
    for some in (listed.where(x) for x in (~costly, costly) if x.any()):
        some, sites = some.in_sites(_site_keys(occasions, kind, some))
        arrays = _arrays(occasions, kind, some, controls(some), len(edges))
        features = ["dirichlet" if arrays.family.any() else "multinomial"]
        features += ["multinomial"] * bool(arrays.family.any() and not arrays.family.all())
        features += ["tails"] * bool((np.diff(arrays.ends, axis=0) < len(edges) - 1).any())
        named, sources = _described(occasions, kind, some, sites, arrays, edges, what)
        yield Part(Block(kind, named, tuple(features)), arrays, sources)


def _site_keys(occasions: Occasions, kind: str, listed: Listed) -> list[Any]:
    """A site of lengths or of ages has one sample a year, and one partition and layout."""
    if kind not in ("length", "age"):
        return listed.fleet.tolist()
    seen, keys = Counter[Any](), []
    own = listed.fleet, occasions.partitions(listed, 4), listed.values[:, 3], listed.weight != 0
    for year, *key in zip(listed.year, *own, strict=True):
        keys.append((*key, seen[year, *key]))
        seen[year, *key] += 1
    return keys


def _arrays(
    occasions: Occasions, kind: str, listed: Listed, controls: np.ndarray, bins: int
) -> Compositions:
    control, data = occasions.files.control, occasions.files.data
    least_share, constant, pooled_bins, added, family, definition, least_size = controls.T
    sex, size = listed.values[:, 3] * (data.sexes == 2), listed.values[:, 5]
    counted = np.c_[sex != 2, sex >= 2][:, : data.sexes]
    fish = (
        listed.values[:, 6 : 6 + data.sexes * bins].reshape(len(size), -1, bins)
        * counted[..., None]
    )
    sound = (size > 0) & (fish.min((1, 2)) >= 0) & fish.any((1, 2)) | ~listed.used
    data.words.require(
        listed.rows,
        sound,
        "a sample needs a size above zero, some fish of its sex, and no negative count.",
    )
    fish[~listed.used] = 1
    size = size * control.adjustments[_ADJUSTMENTS[kind], listed.fleet]
    if kind != "size":
        floor = np.maximum(least_size, _LEAST_SIZE)
        size = np.where((kind == "length") & (family > 0), size, np.maximum(size, floor))
    pooled_bins = np.select([sex == 0, sex == 3], [bins, np.clip(pooled_bins, 0, bins)], 0).astype(
        int
    )
    own = Compositions._make(
        [
            occasions.samples(listed, occasions.partitions(listed, 4), size),
            fish,
            size,
            0 * size,
            1.0 * (np.arange(bins) < pooled_bins[:, None]),
            counted,
            np.broadcast_to(np.array([0, bins - 1])[:, None, None], (2, *counted.shape)),
            0 * size,
            family.astype(int),
            np.array([control.selectivities.thetas.get(k, ZERO) for k in definition]),
            listed.values[:, 6 + data.sexes * bins :],
        ]
    )
    shares, ends = np.asarray(as_shares(fish, own, False)[0]), own.ends.copy()
    for row, k in np.argwhere(counted):
        first = int(pooled_bins[row] * k)
        ends[:, row, k] = binning.ends_of(shares[row, k], least_share[row], added[row], first)
    own = own._replace(ends=ends, constant=np.maximum(constant, 0))
    observed, inside = map(np.asarray, as_shares(fish, own, True))
    if kind == "size":  # the constant was added to the bins of either sex
        spread = data.sexes * bins * constant
        observed = inside * (shares + constant[:, None, None]) / (1 + spread[:, None, None])
    counts = size[:, None, None] * observed
    coefficient = gammaln(1 + counts).sum((1, 2)) - gammaln(1 + size)
    offset = np.where(family > 0, coefficient, xlogy(counts, observed).sum((1, 2)))
    return own._replace(observed=observed, offset=offset)  # type: ignore[arg-type]


def _grouped(events: np.ndarray, definitions: np.ndarray, taken: np.ndarray) -> Conditional:
    groups: dict[tuple[int, int], dict[bytes, int]] = defaultdict(dict)
    keys = list(zip(events.tolist(), definitions.tolist(), strict=True))
    places = [
        groups[key].setdefault(x.tobytes(), len(groups[key]))
        for key, x in zip(keys, taken, strict=True)
    ]
    numbers, width = {key: k for k, key in enumerate(groups)}, max(places) + 1
    flat = np.array([numbers[key] for key in keys]) * width + places
    table = np.zeros((len(groups) * width, taken.shape[1]))
    table[flat] = taken
    return Conditional._make(
        [*np.array(list(groups)).T, table.reshape(len(groups), width, -1), flat]
    )


def _described(
    occasions: Occasions,
    kind: str,
    listed: Listed,
    sites: list[slice],
    arrays: Compositions,
    edges: np.ndarray,
    what: str,
) -> tuple[tuple[Site, ...], list[Source]]:
    """A fleet's discards are a source of their own."""
    data, partitions = occasions.files.data, occasions.partitions(listed, 4)
    named, tables = [], defaultdict[str, dict[str, pd.DataFrame]](dict)
    for site in sites:
        first = site.start
        name, sex = (
            data.fleets[listed.fleet[first]].name,
            int(listed.values[first, 3]) * (data.sexes == 2),
        )
        table = yearly_table(listed, site)
        if kind in ("length", "age"):
            name += " discard" * bool(partitions[first] == DISCARDED)
            table = _cells(table, kind, edges, sex, arrays.observed[site], arrays.size[site])
        else:
            name += f" {what}"
        key = f"{name} {kind}, line {listed.lines[first]}"
        named.append(Site(key, int(site.stop - first), sex, bool(arrays.family[first])))
        if len(table):
            tables[name][key] = table.assign(layout=len(tables[name]))
    own = kind if kind in ("length", "age") else "other"
    sources = [
        Source(own, name, pd.concat(x.values(), ignore_index=True), tuple(x))
        for name, x in tables.items()
    ]
    return tuple(named), sources


def _cells(
    samples: pd.DataFrame, kind: str, edges: np.ndarray, sex: int, observed: Any, sizes: Any
) -> pd.DataFrame:
    """As in ``_io.samples``."""
    whole = kind == "age" and not (edges % 1).any()
    bins = pd.DataFrame({"sex": _SEXES[sex]}).merge(
        pd.DataFrame({kind: edges.astype(int if whole else float)}), how="cross"
    )
    shown = observed[samples["row"].to_numpy(), {2: slice(1, 2), 3: slice(2)}.get(sex, slice(1))]
    cells = samples.assign(sample_size=sizes[samples["row"]]).merge(bins, how="cross")
    return cells.assign(value=shown.ravel())
