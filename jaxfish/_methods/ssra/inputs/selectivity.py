"""Estimated selectivity: its blocks, the data that inform each, and their priors."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.samples import samples_of
from jaxfish._methods.ssra.inputs.config import Config, Estimated
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.inference._priors import Prior

PARAMETERS = {"logistic": ("at_50", "width"), "dome": ("at_50", "width", "plateau", "fall_width")}
_LOG_SD = 0.8

Tables = Mapping[str, pd.DataFrame]


class Block(NamedTuple):
    """The years over which a fleet or an index keeps one curve."""

    section: str  # such as fleets.trawl
    source: str
    label: str
    setting: Estimated
    first: int
    last: int


def parameter_name(block: int, parameter: str) -> str:
    return f"selectivity_{parameter}_{block}"


def blocks_of(config: Config, tables: Tables) -> list[Block]:
    first, last = tables["catch"]["year"].iloc[[0, -1]]
    blocks = []
    for section, setting in config.estimated().items():
        kind, _, name = section.partition(".")
        name += " index" * (kind == "indices" and name in config.fleets)
        starts = [first, *setting.blocks]
        for start, end in zip(starts, [*setting.blocks, last + 1], strict=True):
            label = name + f" {start}-{end - 1}" * bool(setting.blocks)
            blocks.append(Block(section, name, label, setting, int(start), int(end - 1)))
    return blocks


def section_of(config: Config, source: str) -> str:
    """The section whose selectivity a source of compositions has."""
    if source in config.fleets or (source == "catch" and not config.fleets):
        return f"fleets.{source}"
    shared = config.indices[source].selectivity if source in config.indices else None
    if shared is None and len(config.fleets) == 1:
        return f"fleets.{next(iter(config.fleets))}"
    is_fleet = isinstance(shared, str) and shared in config.fleets
    return f"fleets.{shared}" if is_fleet else f"indices.{source}"


def priors_of(config: Config, name: str, tables: Tables) -> dict[str, Prior | float]:
    """Weak by default, and scaled to the range of ages or of mean lengths."""
    priors: dict[str, Prior | float] = {}
    for k, block in enumerate(blocks_of(config, tables)):
        x = tables["life_history"][block.setting.by]
        span = float(np.ptp(x))
        center = span / (4 if block.setting.by == "age" else 2)
        defaults = {"at_50": Prior("normal", float(x.min()) + center, center)}
        medians = {"width": center / 2, "plateau": span / 3, "fall_width": span / 3}
        defaults |= {key: Prior("lognormal", x, _LOG_SD) for key, x in medians.items()}
        for key in PARAMETERS[block.setting.shape]:
            stated, low = getattr(block.setting, key), -math.inf if key == "at_50" else 0.0
            where = f"{name}, key '{block.section}.selectivity.{key}'"
            priors[parameter_name(k, key)] = (
                stated.resolve(where, low, math.inf, "(]") if stated else defaults[key]
            )
    return priors


def check(config: Config, name: str, tables: Tables, findings: Findings) -> None:
    first, last = tables["catch"]["year"].iloc[[0, -1]]
    for section, setting in config.estimated().items():
        if outside := [year for year in setting.blocks if not first < year <= last]:
            raise InputError(
                f"{name}, key '{section}.selectivity.blocks': no block can start in {outside[0]}. "
                f"The first starts by itself: list later years, from {first + 1} to {last}."
            )
        if not np.ptp(tables["life_history"][setting.by]):
            raise InputError(f"{name}, key '{section}.selectivity.by': every age has one length.")
    priors, samples = priors_of(config, name, tables), samples_of(tables)
    for _, source, _ in samples:
        counted = config.indices[source].selectivity if source in config.indices else None
        if source not in config.fleets and counted in ("recruits", "spawners"):
            findings.problem(
                f"{name}, key 'indices.{source}.selectivity': an index of {counted} can have no "
                "compositions. Give it a selectivity, or remove them."
            )
    for k, block in enumerate(blocks_of(config, tables)):
        keys = [parameter_name(k, key) for key in PARAMETERS[block.setting.shape]]
        informed = any(
            section_of(config, source) == block.section
            and own["year"].between(block.first, block.last).any()
            for _, source, own in samples
        )
        if not informed and any(isinstance(priors[key], Prior) for key in keys):
            findings.warn(
                f"{name}, key '{block.section}.selectivity': no compositions inform it in "
                f"{block.first}-{block.last}, so it is little more than its prior. Join that block "
                "to another, or give a known selectivity."
            )
