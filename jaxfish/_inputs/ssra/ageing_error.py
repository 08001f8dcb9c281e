"""The chance that a fish of each age is read as each age."""

import numpy as np
import pandas as pd

from jaxfish._inputs.ssra.compositions import bin_columns
from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.observations._composition import normal_bins

_ROUNDING = 0.02


def read_ageing_error(source: TableSource, ages: np.ndarray, findings: Findings) -> pd.DataFrame:
    """A row for each true ``age`` and ``read_age``, sorted, with its ``probability``.

    The table has a row for each true age, with either the ``sd`` of readings or a column for each
    age that is read.
    """
    table = read_table(source, "ageing error", ("age", "sd", "mean"), findings)
    age, before = table.whole_numbers("age", 0, 1000), len(findings.problems)
    table.refuse_repeats("age", age)
    table.refuse(
        ~np.isin(age, ages),
        "age",
        f"is outside the model's {ages[0]} to {ages[-1]}. Remove the row.",
    )
    if gaps := sorted(set(ages) - set(age)):
        findings.problem(f"{table.name}: no row for age {gaps[0]}. Give each of the model's ages.")
    if table.has("sd"):
        sd, mean = table.numbers("sd"), table.numbers("mean") if table.has("mean") else age
        table.refuse(sd < 0, "sd", "is negative. Correct it.")
        matrix = normal_bins(ages - 0.5, mean, np.maximum(sd, 1e-9))
    else:
        columns = bin_columns(table, "age")
        if sorted(columns.values()) != ages.tolist():
            raise InputError(
                f"{table.name}: give a column 'sd', or a column for each age that is read, from "
                f"{ages[0]} to {ages[-1]}."
            )
        names = sorted(columns, key=columns.__getitem__)
        matrix = np.column_stack([table.numbers(name, codes=False) for name in names])
        for name, values in zip(names, matrix.T, strict=True):
            table.refuse(values < 0, name, "is negative. Give a probability.")
        turned = " Its columns do: transpose the table." * np.allclose(
            matrix.sum(0), 1, atol=_ROUNDING
        )
        table.refuse(
            np.abs(matrix.sum(1) - 1) > _ROUNDING,
            "age",
            f"is a true age whose probabilities do not add up to 1.{turned or ' Correct them.'}",
        )
    if len(findings.problems) > before:
        raise InputError(*findings.problems[before:])
    matrix = (matrix / matrix.sum(1, keepdims=True))[np.argsort(age)]
    pairs = {"age": np.repeat(ages, len(ages)), "read_age": np.tile(ages, len(ages))}
    return pd.DataFrame(pairs | {"probability": matrix.ravel()})
