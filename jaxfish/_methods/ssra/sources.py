"""An SSRA's series of data, and its arrays without some of them."""

import numpy as np

from jaxfish._io.samples import layouts_of, samples_of
from jaxfish._methods.ssra.design import Data, Years
from jaxfish._methods.ssra.inputs.parameters import with_own_errors
from jaxfish._methods.ssra.problem import Problem
from jaxfish._workflows.contract import Source


def sources_of(problem: Problem) -> list[Source]:
    """Their sites are those of ``model.observe``."""
    tables, first, sources = problem.inputs.tables, problem.years[0], []
    for i, name in enumerate(problem.inputs.index_names):
        own = with_own_errors(tables["indices"][tables["indices"]["index"] == name])
        own = own.assign(se=own["se_log"], row=own["year"] - first)
        sources.append(Source("index", name, own, (f"index_{i}",)))
    if (own := tables.get("gradients")) is not None:
        se = np.maximum(own["se"], problem.inputs.config.model.gradient_se_floor)
        own = own.assign(value=own["lambda"], se=se, row=own["year"] + 1 - first)
        sources.append(Source("gradient", "", own, ("gradients",)))
    if (own := tables.get("mortality")) is not None:
        own = own.assign(value=own["z"], row=own["year"] - first)
        sources.append(Source("mortality", "", own, ("mortality",)))
    for k, (kind, name, own) in enumerate(samples_of(tables)):
        sites = tuple(f"composition_{k}_{j}" for j in range(len(layouts_of(own))))
        sources.append(Source(kind, name, own.assign(row=own["year"] - own["year"].min()), sites))
    for k, fleet in enumerate(problem.inputs.config.retentions()):
        if (own := tables.get("discards")) is not None and len(own := own[own["fleet"] == fleet]):
            own = own.assign(se=own["se_log"] * own["value"], row=own["year"] - first)
            sources.append(Source("other", f"{fleet} discards", own, (f"discards_{k}",)))
    return sources


def without(data: Data, source: Source) -> Data:
    (site, *_), years = source.sites, data.years
    if data.at_age:
        samples = tuple(
            one._replace(counts=one.counts * (site != f"composition_{k}_0"))
            for k, one in enumerate(data.at_age.samples)
        )
        own = data.at_age._replace(samples=samples)
        if (precision := own.discard_precision) is not None:
            kept = np.array([site != f"discards_{k}" for k in range(precision.shape[1])])
            own = own._replace(discard_precision=precision * kept)
        data = data._replace(at_age=own)
    others = np.array([site != f"index_{i}" for i in range(years.index_seen.shape[1])], bool)
    years = years._replace(
        index_seen=years.index_seen * others,
        gradient_precision=years.gradient_precision * (site != "gradients"),
        z_precision=years.z_precision * (site != "mortality"),
    )
    return data._replace(years=years)


def observed_until(problem: Problem, last_year: int) -> Years:
    years, kept = problem.data.years, problem.years <= last_year
    return years._replace(
        gradient_precision=years.gradient_precision * kept,
        z_precision=years.z_precision * kept,
        index_seen=years.index_seen * kept[:, None],
    )


def peeled(problem: Problem, last_year: int) -> Data:
    """Later years have no catch, bounds or data."""
    years, kept = observed_until(problem, last_year), problem.years <= last_year
    years = years._replace(
        catch=years.catch * kept[:, None],
        f_low=years.f_low * kept,
        depletion_seen=years.depletion_seen * kept[:, None],
    )
    structure, data = problem.model.at_age, problem.data._replace(years=years)
    if not (structure and data.at_age):
        return data
    samples = tuple(
        one._replace(counts=one.counts * kept[slice(*source.years), None])
        for source, one in zip(structure.sources, data.at_age.samples, strict=True)
    )
    precision = data.at_age.discard_precision
    precision = None if precision is None else precision * kept[:, None]
    return data._replace(at_age=data.at_age._replace(samples=samples, discard_precision=precision))
