"""A stock's sources of data, and its arrays without one of them."""

from typing import NamedTuple

import numpy as np

from jaxfish._inputs.ssra.compositions.samples import samples_of
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.problem import Problem


class Source(NamedTuple):
    label: str
    term: str  # of the log density
    place: int  # among those of that term


def sources_of(problem: Problem) -> list[Source]:
    tables, names = problem.inputs.tables, problem.inputs.index_names
    found = [Source(f"{name} index", "indices", k) for k, name in enumerate(names)]
    for role, label in (("gradients", "gradients"), ("mortality", "estimates of Z")):
        found += [Source(label, role, 0)] * (role in tables)
    samples = enumerate(samples_of(tables))
    return found + [Source(f"{name} {kind}s", "compositions", k) for k, (kind, name, _) in samples]


def without(data: Data, source: Source) -> Data:
    """It keeps its shapes, and so its compiled programs."""
    years = data.years
    if source.term == "compositions":
        assert data.at_age
        samples = tuple(
            one._replace(counts=one.counts * (k != source.place))
            for k, one in enumerate(data.at_age.samples)
        )
        return data._replace(at_age=data.at_age._replace(samples=samples))
    others = np.arange(years.index_seen.shape[1]) != source.place
    return data._replace(
        years=years._replace(
            index_seen=years.index_seen * (others | (source.term != "indices")),
            gradient_precision=years.gradient_precision * (source.term != "gradients"),
            z_precision=years.z_precision * (source.term != "mortality"),
        )
    )
