"""Which curves make up the selectivity of each fleet and index, year by year."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfish._methods.ssra.abundances import Abundance, by_age, shares
from jaxfish._methods.ssra.curves import PARTS, Retaining
from jaxfish._methods.ssra.inputs.selectivity import Block
from jaxfish._methods.ssra.inputs.stock import Inputs, fleets_of


class Owners(NamedTuple):
    """Curves and owners are in the order of ``at_age.AtAge``."""

    known: Float[np.ndarray, "known age sex"]
    shares: Float[np.ndarray, "year owner curve"]
    by_length: Bool[np.ndarray, " curve"]
    retaining: tuple[Retaining, ...]


def owners_of(
    inputs: Inputs, years: np.ndarray, blocks: list[Block], abundances: list[Abundance]
) -> Owners:
    """An index that shares a fleet's selectivity sees the fish that it lands."""
    life, fleets = inputs.tables["life_history"], fleets_of(inputs.config)
    columns = [x.selectivity for x in fleets.values() if isinstance(x.selectivity, str)]
    known = {column: by_age(life, column) for column in columns}
    known |= {x.selectivity: x.known for x in abundances if x.known is not None}
    sections = {
        k: x.selectivity if isinstance(x.selectivity, str) else f"fleets.{k}"
        for k, x in fleets.items()
    }
    # A ramp has the first block's selectivity.
    within = [(b.first <= np.maximum(years, blocks[0].first)) & (years <= b.last) for b in blocks]
    names: list[object] = [*(block.section for block in blocks), *known]
    in_use = [*within, *[np.ones(len(years), bool)] * len(known)]
    by_length = [block.setting.by == "length" for block in blocks] + [False] * len(known)
    retaining: list[Retaining] = []
    for fleet, own in inputs.config.retentions().items():
        selected = tuple(k for k, name in enumerate(names) if name == sections[fleet])
        first = len(fleets) + len(abundances) + len(PARTS) * len(retaining)
        observed = "discards" in inputs.tables and fleet in set(inputs.tables["discards"]["fleet"])
        retaining.append(Retaining(list(fleets).index(fleet), own.by, selected, first, observed))
        names += [("landed", fleet)] * len(selected)
        in_use += [in_use[k] for k in selected]
        by_length += [by_length[k] or own.by == "length" for k in selected]

    def of(name: object) -> np.ndarray:
        return np.transpose(in_use) * np.array([name == own for own in names], float)

    landed = {k: of(("landed", k) if x.retention else sections[k]) for k, x in fleets.items()}
    killed, parts = dict(landed), []
    for fleet, own in inputs.config.retentions().items():
        discarded = of(sections[fleet]) - landed[fleet]
        killed[fleet] = landed[fleet] + own.discard_mortality * discarded
        parts += [landed[fleet], discarded, of(sections[fleet])]
    fishery = np.tensordot(shares(inputs.catch.sum().to_numpy()), list(landed.values()), 1)
    shared = {f"fleets.{k}": x for k, x in landed.items()} | {"": fishery}
    others = [shared.get(x.selectivity, of(x.selectivity)) for x in abundances]
    curves = np.reshape(list(known.values()), (-1, *by_age(life, "age").shape))
    every = np.stack([*killed.values(), *others, *parts], 1)
    return Owners(curves, every, np.array(by_length), tuple(retaining))
