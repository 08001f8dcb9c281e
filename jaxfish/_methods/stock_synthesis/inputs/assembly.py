"""From a folder's files to the model's design and data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfish._io.stock_synthesis.data_file import FISHERY
from jaxfish._methods.stock_synthesis.design import Catches, Data, Design, Lambdas, Survey
from jaxfish._methods.stock_synthesis.fishing import Fishery
from jaxfish._methods.stock_synthesis.inputs import estimation, sample_data, single_data, terms
from jaxfish._methods.stock_synthesis.inputs.by_year import ByYear
from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.inputs.fleets import NEVER
from jaxfish._methods.stock_synthesis.inputs.rows import Occasions
from jaxfish._methods.stock_synthesis.inputs.single_data import Part
from jaxfish._methods.stock_synthesis.life import Life
from jaxfish._methods.stock_synthesis.parameters import ZERO
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows.contract import Source

_MOST_CELLS = 2 * 10**7  # of the arrays by year, so that a damaged count cannot fill the memory
_LAMBDAS = (10, 11, 12, 13, 17, 18)  # the codes of ``Lambdas``
_CATCH, _EQUILIBRIUM_CATCH = 8, 9
_M_BY_LENGTH = (2, 5, 6)
# In the order in which a data file has them, since the first row sets the time of an occasion.
_READERS = (
    single_data.indices,
    single_data.discards,
    single_data.mean_sizes,
    sample_data.lengths,
    sample_data.ages,
    single_data.sizes_at_age,
    sample_data.sizes,
)


class Assembled(NamedTuple):
    design: Design
    data: Data
    sources: list[Source]


def assemble(files: Files, findings: Findings) -> Assembled:
    """As Stock Synthesis finds its mode. ``until`` gives the data of a sampler or of a peel."""
    _check_size(files)
    control, occasions, by_year = files.control, Occasions(files, findings), ByYear(files)
    priors = estimation.priors_in(files)
    parts = [part for reader in _READERS for part in reader(occasions)]
    if files.data.words.unbuilt:
        raise InputError(*files.data.words.unbuilt)
    changes, sources = by_year.growth(), _merged(parts)
    life = _life(occasions, parts, bool(changes[1].any()))
    year, ballpark = min(control.landings.ballpark_year, files.last_year), control.landings.ballpark
    design = Design(
        files.data.first,
        files.data.last - files.data.first + 1,
        life,
        occasions.gear,
        _fishery(files),
        control.recruits.recruiting,
        by_year.varying,
        tuple(part.block for part in parts),
        tuple(_surveys(occasions, sources)),
        terms.management_of(files),
        tuple(files.data.sections.age_bins.tolist()),
        control.counts_log_sd,
        year - files.data.first if year >= files.data.first else None,
    )
    data = Data._make(
        [
            None,
            by_year.variations,
            *by_year.periods(life.empirical or life.growth_varies),
            *changes,
            files.weights,
            by_year.surfaces,
            _informed_years(occasions),
            None,
            _catches(files),
            occasions.events(life.used_subseasons),
            _ageing(files),
            tuple(part.arrays for part in parts),
            *priors,
            np.float64(ballpark),
            Lambdas._make(np.float64(control.lambda_of(x, control.final_phase)) for x in _LAMBDAS),
            terms.terms_of(files, findings),
            None,
        ]
    )
    return Assembled(design, until(files, data, files.last_year, False), sources)


def until(files: Files, data: Data, last_year: int, sampled: bool) -> Data:
    """With the data up to a year, as in a retrospective run, whose catches all stay."""
    recruits, samples = files.control.recruits, []
    for own in data.samples:
        kept = files.data.first + data.events.year[own.samples.event] <= last_year
        own = own._replace(samples=own.samples._replace(weight=own.samples.weight * kept))
        samples.append(own._replace(used=own.used * kept) if hasattr(own, "used") else own)
    deviations = recruits.deviations(last_year, sampled)
    main = np.asarray(deviations.indices)[deviations.main > 0]
    idle = np.setdiff1d(list(recruits.indices.values()), deviations.indices)
    coordinates = estimation.coordinates_of(files, main, idle, sampled)
    return data._replace(coordinates=coordinates, deviations=deviations, samples=tuple(samples))


def _check_size(files: Files) -> None:
    life, data = files.control.biology.life, files.data
    years = files.control.table.horizon - data.first + 2
    varies = any(files.control.lines[k].is_varying for k in sum(life.growth_indices, ()))
    each = life.morphs * life.ages * max(len(data.fleets), len(life.edges) * (varies or 0.1))
    if years * each > _MOST_CELLS:
        raise data.words.wrong(
            f"{years} years, {life.ages} ages, {len(life.edges)} lengths and {len(data.fleets)} "
            "fleets are more than jaxfish can hold. Check them.",
            data.lines["areas"],
        )


def _life(occasions: Occasions, parts: list[Part], growth_changes: bool) -> Life:
    life = occasions.files.control.biology.life
    of_lengths = any(x.block.kind not in ("index", "discard", "age") for x in parts)
    selected = any(x.pattern.number or x.discarding for x in occasions.gear.by_length)
    sampled = occasions.subseasons * (of_lengths or selected or not life.empirical)
    used = {*sampled, 0, life.middle, life.spawning_subseason}
    used = used if sampled or life.mortality in _M_BY_LENGTH else set()
    varies = growth_changes and bool(used)
    return replace(
        life, growth_varies=varies, used_subseasons=tuple(sorted(used)), sampled_subseasons=sampled
    )


def _fishery(files: Files) -> Fishery:
    landings, starter, oldest = files.control.landings, files.starter, files.data.oldest_age
    multipliers = tuple(files.control.biology.multipliers[k] for k in landings.fleets)
    low, high = (
        x if 0 <= x <= oldest - 2 else oldest - 2 for x in starter.f_ages or [oldest // 2] * 2
    )
    return Fishery(
        landings.fleets,
        tuple(bool(files.data.fleets[k].in_numbers) for k in landings.fleets),
        pope=landings.method == 1,
        max_f=landings.max_f,
        tunings=landings.tunings * bool((landings.phases[1:] >= NEVER).any()),
        multiplier_indices=multipliers * any(k != ZERO for k in multipliers),
        reporting=starter.f_reporting,
        reporting_ages=(low, max(low, high)),
        summary_age=starter.summary_age,
    )


def _catches(files: Files) -> Catches:
    control, own = files.control, files.control.landings
    first, later = (
        [
            control.lambda_of(code, control.final_phase, k) * (files.data.fleets[k].kind == FISHERY)
            for k in own.fleets
        ]
        for code in (_EQUILIBRIUM_CATCH, _CATCH)
    )
    weight = (own.observed > 0) * np.array([first, *[later] * (len(own.sd) - 1)])
    return Catches._make(
        [own.observed, own.sd, weight, own.indices, own.phases >= NEVER, np.float64(0)]
    )


def _ageing(files: Files) -> np.ndarray:
    """A mean of -1 is the middle of the true age, and a negative SD asks for parameters."""
    table = files.data.sections.ageing.copy()
    table[:, 0] = np.where(table[:, 0] <= -1, np.arange(table.shape[2]) + 0.5, table[:, 0])
    table[table[:, 1, 0] < 0] = np.nan
    if (table[:, 1] < 0).any():
        raise files.data.words.wrong(
            "an SD of ageing above is negative.", files.data.sections.lines["age"]
        )
    table[:, 1] = np.maximum(table[:, 1], 1e-12)
    return table


def _informed_years(occasions: Occasions) -> np.ndarray:
    """Of each surface of selectivity, how many of its years have data, of whichever fleet."""
    spans = occasions.files.control.selectivities.spans
    return np.array([sum(x[0] <= y <= x[1] for y in occasions.informed) for x in spans], float)


def _surveys(occasions: Occasions, sources: list[Source]) -> Iterator[Survey]:
    data, fitted = occasions.files.data, {x.name for x in sources if x.kind == "index"}
    for k, own in occasions.files.control.catchabilities.items():
        name, units = data.fleets[k].name, data.index_scales[k].units
        if name in fitted and units in (0, 1) and own.power == own.offset == ZERO:
            months = [abs(x.when) % 1000 for x in data.indices or () if x.fleet == k + 1]
            time = 0.5 if data.fleets[k].whole_season else max(float(np.median(months)) - 1, 0) / 12
            yield Survey(name, k, not units, time, own.extra_sd)


def _merged(parts: list[Part]) -> list[Source]:
    """A source whose samples are of two families is named apart in each."""
    sources: dict[str, Source] = {}
    for source in (x for part in parts for x in part.sources):
        own = (
            source._replace(name=f"{source.name} (Dirichlet)")
            if source.label in sources
            else source
        )
        sources[own.label] = own
    return list(sources.values())
