"""Estimated selectivity: its blocks, the data that inform each, and their priors."""

import math
from collections.abc import Mapping
from itertools import pairwise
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
    steps: int = 0  # that a random walk has taken since its first block

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("step",) if self.steps else PARAMETERS[self.setting.shape]


def parameter_name(block: int, parameter: str) -> str:
    return f"selectivity_{parameter}_{block}"


def blocks_of(config: Config, tables: Tables) -> list[Block]:
    first, last = tables["catch"]["year"].iloc[[0, -1]]
    blocks = []
    for section, setting in config.estimated().items():
        kind, _, name = section.partition(".")
        name += " index" * (kind == "indices" and name in config.fleets)
        later = setting.blocks
        if setting.walk and (sampled := _sampled_years(config, tables, section)):
            later = list(range(min(sampled) + 1, max(sampled) + 1))
        for k, (start, end) in enumerate(pairwise([first, *later, last + 1])):
            label, steps = name + f" {start}-{end - 1}" * bool(later), k * bool(setting.walk)
            label = f"{name} {start}" if steps else label
            blocks.append(Block(section, name, label, setting, int(start), int(end - 1), steps))
    return blocks


def _sampled_years(config: Config, tables: Tables, section: str) -> set[int]:
    own = (x for _, source, x in samples_of(tables) if section_of(config, source) == section)
    return {int(year) for x in own for year in x["year"]}


def section_of(config: Config, source: str) -> str:
    """The section whose selectivity a source of compositions has."""
    source = config.parts_of_catches().get(source, (source,))[0]
    if source in config.fleets or (source == "catch" and not config.fleets):
        return f"fleets.{source}"
    shared = config.indices[source].selectivity if source in config.indices else None
    if shared is None and len(config.fleets) == 1:
        return f"fleets.{next(iter(config.fleets))}"
    is_fleet = isinstance(shared, str) and shared in config.fleets
    return f"fleets.{shared}" if is_fleet else f"indices.{source}"


def default_priors(life: pd.DataFrame, by: str) -> dict[str, Prior | float]:
    """Weak, and scaled to the range of ages or of mean lengths."""
    span = float(np.ptp(life[by]))
    center = span / (4 if by == "age" else 2)
    medians = {"width": center / 2, "plateau": span / 3, "fall_width": span / 3}
    defaults: dict[str, Prior | float] = {
        "at_50": Prior("normal", float(life[by].min()) + center, center)
    }
    return defaults | {key: Prior("lognormal", x, _LOG_SD) for key, x in medians.items()}


def is_step(name: str) -> bool:
    return name.startswith("selectivity_step_")


def priors_of(config: Config, name: str, tables: Tables) -> dict[str, Prior | float]:
    priors: dict[str, Prior | float] = {}
    for k, block in enumerate(blocks_of(config, tables)):
        defaults = default_priors(tables["life_history"], block.setting.by)
        if block.setting.walk:
            defaults["step"] = Prior("normal", 0.0, block.setting.walk)
        for key in block.parameters:
            stated, low = getattr(block.setting, key, None), -math.inf if key == "at_50" else 0.0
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
        if setting.walk and len(_sampled_years(config, tables, section)) < 2:
            raise InputError(
                f"{name}, key '{section}.selectivity.walk': a walk runs from the first year with "
                "compositions to the last, so it needs two such years. Add some, or remove it."
            )
    priors = priors_of(config, name, tables)
    for _, source, _ in samples_of(tables):
        counted = config.indices[source].selectivity if source in config.indices else None
        if source not in config.fleets and counted in ("recruits", "spawners"):
            findings.problem(
                f"{name}, key 'indices.{source}.selectivity': an index of {counted} can have no "
                "compositions. Give it a selectivity, or remove them."
            )
    for k, block in enumerate(blocks_of(config, tables)):
        keys = [parameter_name(k, key) for key in block.parameters]
        sampled = _sampled_years(config, tables, block.section)
        informed = block.steps or any(block.first <= year <= block.last for year in sampled)
        if not informed and any(isinstance(priors[key], Prior) for key in keys):
            findings.warn(
                f"{name}, key '{block.section}.selectivity': no compositions inform it in "
                f"{block.first}-{block.last}, so it is little more than its prior. Join that block "
                "to another, or give a known selectivity."
            )
