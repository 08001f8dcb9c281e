"""``jaxfish.check``: validate inputs without fitting."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxfish._commands.assess.config import is_assessment, read_plan
from jaxfish._commands.mse_plan import is_evaluation
from jaxfish._commands.mse_plan import read_plan as read_evaluation
from jaxfish._commands.sources import stock_model
from jaxfish._commands.study import design
from jaxfish._io.config import ConfigSource, read_config, read_toml, validate
from jaxfish._io.grid import grids
from jaxfish._io.indices import read_indices
from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource, as_source, is_path, read_bytes
from jaxfish._io.stock_synthesis.catches import catch_table
from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._io.stock_synthesis.extract import short_years, switched_on
from jaxfish._io.table import Table
from jaxfish._methods.combine import inputs as combine_inputs
from jaxfish._methods.meta.inputs import read_rates
from jaxfish._methods.own.loading import names_a_model
from jaxfish._methods.ssra.feasibility import refuse_hopeless
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.standardize.inputs import tows as standardize_inputs
from jaxfish._methods.standardize.inputs.columns import EFFORTS
from jaxfish._methods.standardize.inputs.settings import Settings as StandardizeSettings
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._runtime.progress import say
from jaxfish._workflows.fit.settings import Sampling

_EFFORTS = ("area_swept", "area_swept_msq", *EFFORTS)


def check(
    given: object,
    *,
    strata: TableSource | None = None,
    species: str | Sequence[str] = "all",
    hauls: TableSource | None = None,
    tow_key: Sequence[str] = (),
    split_by: Sequence[str] = (),
    quiet: bool = True,
) -> list[str]:
    """Validate a config, a model, or a table of indices, rates or tows, without fitting.

    The other arguments are those of ``standardize``. Returns the warnings that a fit would give
    about the input. Unless ``quiet``, it prints what else a fit would not use.

    Raises:
        InputError: With every problem that was found.
    """
    findings = Findings()
    path = as_source(given).path
    with findings.carrying_on():
        if names_a_model(path) or (is_path(path) and Path(path).is_dir()):
            stock_model(path, Sampling(), 64, findings)
        elif isinstance(path, Mapping) or (is_path(path) and str(path).lower().endswith(".toml")):
            _check_config(path, findings)
            rest = vars(as_source(given)) | {"path": None, "strata": strata, "hauls": hauls}
            if idle := [key for key, value in rest.items() if _is_set(value)]:
                findings.warn(f"{', '.join(idle)}: ignored, since a config holds its own settings.")
        elif strata is None and hauls is None and (file := _data_file(given)):
            _check_data_file(given, file, findings)
        elif strata is not None or hauls is not None or _are_tows(table := _peek(given)):
            rows = {"species": species, "tow_key": tow_key, "split_by": split_by}
            settings = validate(rows, StandardizeSettings, "check")
            standardize_inputs.read_inputs(given, strata, settings, findings, hauls)
        else:
            _check_table(given, table, findings)
    findings.stop_if_any()
    findings.settle()
    for note in findings.notes:
        say(f"note: {note}", quiet)
    return findings.warnings


def _is_set(setting: object) -> bool:
    return bool(setting) if isinstance(setting, Mapping) else setting is not None


def _check_config(config: ConfigSource, findings: Findings) -> None:
    content = read_toml(config, findings)[0]
    if {"method", "self_test"} & content.keys():
        design.scenarios_of(*read_config(config, design.Config, findings), None, Engine())
    elif is_evaluation(content):
        read_evaluation(config, {}, findings)
    elif is_assessment(content):
        read_plan(config, findings)
    else:
        refuse_hopeless(build_problem(read_inputs(config, findings)))


def _data_file(checked: object) -> DataFile | None:
    source, findings = as_source(checked), Findings()
    file = is_path(source.path) and grids(read_bytes(source.path, findings), source, findings)
    return file if isinstance(file, DataFile) else None


def _check_data_file(checked: object, file: DataFile, findings: Findings) -> None:
    """A config may take its catches, its indices or both, so both are checked."""
    with findings.carrying_on():
        for about in catch_table(file, findings).about.values():
            for warning in about.warnings:
                findings.warn(warning)
            if about.unusable:
                findings.warn(f"{file.name}: {about.unusable}")
    if not file.yearly:
        findings.warn(short_years(file))
    if file.indices is None or switched_on(file, file.indices, "index values", findings):
        read_indices(checked, findings, need_errors=False)


def _peek(checked: object) -> Table:
    expected = ("year", "date", "index", "value", "stock", "rate", "r_max", *_EFFORTS)
    return read_table(checked, "indices", expected, Findings())


def _are_tows(table: Table) -> bool:
    return any(map(table.has, _EFFORTS)) and not table.has("index", "value")


def _check_table(checked: object, table: Table, findings: Findings) -> None:
    if table.has("rate") or table.has("r_max"):
        read_rates(checked, findings)
    elif table.has("catch") or table.has("age") or table.has("lambda") or table.has("z"):
        raise InputError(
            f"{table.name}: this table is checked with the rest of its stock. Check the config "
            "that names it."
        )
    else:
        indices = read_indices(checked, findings, need_errors=False)
        findings.stop_if_any()
        combine_inputs.lay_out(indices, combine_inputs.Settings(), findings)
