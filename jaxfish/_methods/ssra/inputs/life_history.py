"""Life history by sex and age, from a table or from growth and ogive parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.config import LifeHistoryParameters, Logistic
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish.dynamics import dome, logistic

_COLUMNS = ("age", "natural_mortality", "weight", "maturity")
LENGTHS = ("length", "length_sd")


def read_life_history(
    source: TableSource, selectivities: Sequence[str], findings: Findings, sizes: Sequence[str] = ()
) -> pd.DataFrame:
    """A row per age and sex, sorted, with ``spawning_output`` and the named selectivities.

    ``sizes`` names further columns of weights or lengths.
    """
    wanted = *_COLUMNS, *selectivities, *sizes
    table = read_table(source, "life history", (*wanted, "sex"), findings)
    table.require(*wanted)
    age = table.whole_numbers("age", 0, 1000)
    sex = table.labels("sex") if table.has("sex") else np.full(len(table), "both", object)
    sex = np.array([name.casefold() for name in sex], object)
    columns = {name: table.numbers(name) for name in wanted[1:]}
    refuse_out_of_range(table, columns, selectivities)
    if table.has("spawning_output"):
        output = table.numbers("spawning_output")
        table.refuse(output < 0, "spawning_output", "is negative. Correct it.")
    else:
        output = columns["maturity"] * columns["weight"]
    _check_ages(table, sex, age)
    frame = pd.DataFrame({"sex": sex, "age": age, **columns, "spawning_output": output})
    frame = frame.sort_values(["age", "sex"], ignore_index=True)
    return _usable(frame, selectivities, table.name, findings)


def refuse_out_of_range(
    table: Table, columns: dict[str, np.ndarray], selectivities: Sequence[str] = ()
) -> None:
    for name, x in columns.items():
        if name == "natural_mortality":
            rule = "is out of range. Give an instantaneous yearly rate above 0 and at most 20."
            table.refuse((x <= 0) | (x > 20), name, rule)
        elif name in ("maturity", *selectivities):
            rule = "is out of range. Give a proportion from 0 to 1."
            table.refuse((x < 0) | (x > 1 + 1e-6), name, rule)
        elif name in LENGTHS:
            table.refuse(x <= 0, name, "is not above zero. Correct it.")
        else:
            what = "spawning output" if name == "spawning_output" else "weight"
            table.refuse(x < 0, name, f"is negative. Give the {what} of one fish.")


def build_life_history(
    settings: LifeHistoryParameters,
    selectivities: Sequence[str],
    name: str,
    findings: Findings,
    sizes: Sequence[str] = (),
) -> pd.DataFrame:
    """The same table from von Bertalanffy growth, taken at mid-year, and logistic ogives."""
    first, last = settings.ages
    if not 0 <= first < last < first + _limits.AGES:
        raise InputError(
            f"{name}, key 'life_history.ages': give [first age, plus group], from 0 up, "
            f"with 2 to {_limits.AGES} ages."
        )
    if lacking := [x for x in sizes if not (x in LENGTHS and settings.length_cv)]:
        remedy = "Add length_cv" if lacking[0] in LENGTHS else "Give the life history as a table"
        raise InputError(f"{name}, key 'life_history': the model needs '{lacking[0]}'. {remedy}.")
    age = np.arange(first, last + 1)
    sexes = {"both": settings}
    if settings.male is not None:
        changes = {key: value for key, value in settings.male if value is not None}
        sexes = {"female": settings, "male": settings.model_copy(update=changes)}
    frames = []
    for sex, own in sexes.items():
        length = own.growth.l_inf * -np.expm1(
            -own.growth.k * np.maximum(age + 0.5 - own.growth.t0, 0)
        )
        weight = own.length_weight.a * length**own.length_weight.b
        maturity = _ogive(own.maturity, age, length) * (sex != "male") * (age > 0)
        ogives = own.selectivities | ({"selectivity": own.selectivity} if own.selectivity else {})
        frame = {"sex": sex, "age": age, "natural_mortality": own.natural_mortality}
        frame |= {"weight": weight, "maturity": maturity}
        if sizes and settings.length_cv:
            positive = np.maximum(length, 1e-3 * length.max())
            frame |= {"length": positive, "length_sd": settings.length_cv * positive}
        for column in selectivities:
            if column not in ogives:
                raise InputError(
                    f"{name}, key 'life_history': no selectivity '{column}' is defined. "
                    + suggestion(column, ogives)
                )
            frame[column] = _ogive(ogives[column], age, length)
        frames.append(pd.DataFrame(frame | {"spawning_output": maturity * weight}))
    table = pd.concat(frames).sort_values(["age", "sex"], ignore_index=True)
    for column in selectivities:
        table[column] /= table[column].max() or 1
    return _usable(table, selectivities, f"{name}, key 'life_history'", findings)


def _ogive(shape: Logistic, age: np.ndarray, length: np.ndarray) -> np.ndarray:
    x = age if shape.by == "age" else length
    if shape.falls_at_50 is None or shape.falls_at_95 is None:
        return np.asarray(logistic(x, shape.at_50, shape.at_95))
    return np.asarray(dome(x, shape.at_50, shape.at_95, shape.falls_at_50, shape.falls_at_95))


def _check_ages(table: Table, sex: np.ndarray, age: np.ndarray) -> None:
    table.refuse_repeats("age", sex, age)
    sexes, every_age = sorted(set(sex)), set(range(age.min(), age.max() + 1))
    if len(sexes) > 2:
        raise InputError(
            f"{table.name}, column 'sex': {', '.join(sexes[:6])}. Give one or two sexes."
        )
    if not 2 <= len(every_age) <= _limits.AGES:
        raise InputError(
            f"{table.name}, column 'age': {len(every_age)} ages. Give from 2 to {_limits.AGES}: "
            "the last is a plus group."
        )
    for name in sexes:
        if gaps := sorted(every_age - set(age[sex == name])):
            whose = f" for sex '{name}'" if len(sexes) > 1 else ""
            table.findings.problem(
                f"{table.name}, column 'age': there is a gap{whose}, with no row for age "
                f"{', '.join(map(str, gaps[:10]))}. Give every age from {age.min()} to {age.max()}."
            )


def _usable(
    frame: pd.DataFrame, selectivities: Sequence[str], name: str, findings: Findings
) -> pd.DataFrame:
    newborn = frame["age"] == 0
    if (frame.loc[newborn, "spawning_output"] > 0).any():
        findings.warn(f"{name}: age 0 cannot spawn its own year class, so its output is set to 0.")
        frame.loc[newborn, "spawning_output"] = 0.0
    if (frame["spawning_output"] == 0).all():
        findings.problem(f"{name}: no age spawns. Check maturity, weight and spawning_output.")
    for column in selectivities:
        if (frame[column] * frame["weight"] == 0).all():
            findings.problem(f"{name}: '{column}' times weight is zero at every age. Correct it.")
    return frame
