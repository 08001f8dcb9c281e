"""What a Stock Synthesis file says of the stock. It applies wherever the config is silent."""

from typing import Any

import pandas as pd

from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._io.stock_synthesis.extract import About
from jaxfish._io.suspects import listed
from jaxfish._methods.ssra.inputs.catch import Catches
from jaxfish._methods.ssra.inputs.config import Config, IndexSettings
from jaxfish._runtime.errors import Findings, InputError


def with_stock_settings(
    config: Config, catches: Catches, life: pd.DataFrame | None, findings: Findings
) -> Config:
    if catches.file is None:
        return config
    if life is not None:
        _note_other_structure(catches.file, life, findings)
    config = _with_spawning_time(config, catches.file, findings)
    stated = {fleet: float(catch) for fleet, catch in catches.equilibrium.items() if catch}
    if not stated:
        return config
    whose = ", ".join(f"{x:g}" + f" by {k}" * (len(config.fleets) > 1) for k, x in stated.items())
    findings.warn(
        f"The catch file's equilibrium catch of {whose} is "
        f"{'overridden by the config' if config.starts() else 'used'}."
    )
    if config.starts():
        return config
    if len(config.fleets) < 2:
        return _with_model(config, equilibrium_catch=sum(stated.values()))
    fleets = {
        name: fleet.model_copy(update={"equilibrium_catch": stated.get(name)})
        for name, fleet in config.fleets.items()
    }
    return config.model_copy(update={"fleets": fleets})


def with_index_settings(
    config: Config, catches: Catches | None, indices: pd.DataFrame, findings: Findings
) -> Config:
    """An index of a fishery has that fishery's selectivity."""
    settings = dict(config.indices)
    fleet_of = catches.fleet_of_column if catches else {}
    about: About
    for name, about in indices.attrs.get("about", {}).items():
        own, from_file = settings.get(name, IndexSettings()), dict(about.settings)
        if own.selectivity in ("recruits", "spawners"):
            continue
        if own.selectivity is None and "selectivity" not in from_file:
            if about.fleet in fleet_of:
                from_file["selectivity"] = fleet_of[about.fleet] if len(config.fleets) > 1 else None
            else:
                findings.note(
                    f"Index '{name}' is given the fishery's selectivity, since a data file holds "
                    f"none. To change that, set selectivity in [indices.{name}]."
                )
        settings[name] = own.model_copy(
            update={k: v for k, v in from_file.items() if getattr(own, k) is None}
        )
    return config.model_copy(update={"indices": settings})


def at_first_age(
    config: Config, indices: pd.DataFrame, first_age: int, last_year: int, findings: Findings
) -> pd.DataFrame:
    """The file's recruits are of age 0, so an index of them moves to the year of the first age."""
    names = [
        name
        for name, about in indices.attrs.get("about", {}).items()
        if about.settings.get("selectivity") == config.indices[name].selectivity == "recruits"
    ]
    if not (names and first_age):
        return indices
    year = indices["year"] + first_age * indices["index"].isin(names)
    for name in names:
        own = indices["index"] == name
        late = indices["year"][own & (year > last_year)]
        if len(late) == own.sum():
            raise InputError(
                f"Index '{name}' counts age 0, and none of its year classes reaches age "
                f"{first_age} by {last_year}. Start the life history at age 0, or leave it out."
            )
        findings.warn(
            f"Index '{name}' counts age 0, and the model starts at age {first_age}, so each value "
            f"is fitted {first_age} year{'s' * (first_age > 1)} later."
            + f" That leaves out {listed(late)}, not yet recruited."
            * (len(late) > 0)
        )
    return indices.assign(year=year)[year <= last_year].reset_index(drop=True)


def _with_spawning_time(config: Config, file: DataFile, findings: Findings) -> Config:
    time = max(file.spawning_month - 1, 0) / 12
    if "spawning_time" in config.model.model_fields_set:
        if abs(time - config.model.spawning_time) > 1 / 24:
            findings.note(
                f"{file.name}: model.spawning_time overrides its spawning month, "
                f"{file.spawning_month:g}."
            )
        return config
    if time >= 1:
        raise InputError(f"{file.name}: its spawning month must be below 13. Correct it.")
    if time:
        findings.warn(
            f"{file.name}: its spawning month is {file.spawning_month:g}, so model.spawning_time "
            f"is {time:.3g}. Set that key to choose another."
        )
    return _with_model(config, spawning_time=time)


def _note_other_structure(file: DataFile, life: pd.DataFrame, findings: Findings) -> None:
    ours = life["sex"].nunique(), life["age"].max()
    if (file.sexes, file.oldest_age) != ours:
        findings.note(
            f"{file.name}: its sexes ({file.sexes}) and plus group ({file.oldest_age}) give way to "
            f"the life history's ({ours[0]} and {ours[1]})."
        )


def _with_model(config: Config, **settings: Any) -> Config:
    return config.model_copy(update={"model": config.model.model_copy(update=settings)})
