"""Life history that changes from year to year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.series import refuse_outside
from jaxfish._io.source import TableSource
from jaxfish._io.suspects import listed
from jaxfish._methods.ssra.inputs.life_history import refuse_out_of_range
from jaxfish._runtime.errors import Findings, InputError, suggestion

_MOST_CHANGE = 5.0  # times the usual value, on average


def read_by_year(
    source: TableSource,
    life: pd.DataFrame,
    weights: Sequence[str],
    years: pd.Index,
    findings: Findings,
) -> pd.DataFrame:
    """A row for each year, age and sex, sorted. What is not given is as in ``life``."""
    known = ["natural_mortality", "weight", "maturity", "spawning_output", *weights]
    table = read_table(source, "life history by year", ("year", "age", "sex", *known), findings)
    table.require("year", "age")
    if not (yearly := [name for name in known if table.has(name)]):
        raise InputError(f"{table.name}: nothing changes. Add a column of {', '.join(known)}.")
    before, sexes = len(findings.problems), set(life["sex"])
    year, age = table.years(), table.whole_numbers("age", life["age"].min(), life["age"].max())
    refuse_outside(table, year, (years[0], years[-1]))
    keys = {"year": year, "age": age}
    if table.has("sex") or len(sexes) > 1:
        sex = keys["sex"] = np.array([name.casefold() for name in table.labels("sex")], object)
        table.refuse(
            ~np.isin(sex, list(sexes)),
            "sex",
            lambda i: f"is not in the life history. {suggestion(sex[i], sorted(sexes))}",
        )
    table.refuse_repeats("age", *keys.values())
    columns = {name: table.numbers(name, None) for name in yearly}
    refuse_out_of_range(table, columns)
    if len(findings.problems) > before:
        raise InputError(*findings.problems[before:])
    usual = pd.DataFrame({"year": years}).merge(life[["age", "sex", *known]], how="cross")
    changes = usual[list(keys)].merge(pd.DataFrame(keys | columns), how="left")
    whole = usual.assign(**{name: changes[name].fillna(usual[name]) for name in yearly})
    for name in yearly:
        stated = changes[name].notna()
        if not stated.all():
            findings.note(
                f"{table.name}: '{name}' is not given for every age in "
                f"{listed(usual['year'][~stated].unique())}, where the life history's is used."
            )
        own, base = whole[name][stated].sum(), usual[name][stated].sum()
        if max(own, base) > _MOST_CHANGE * min(own, base):
            findings.warn(
                f"{table.where(name)}: on average over {_MOST_CHANGE:g} times larger or smaller "
                "than in the life history. Give both in one unit."
            )
    if "spawning_output" not in yearly and {"weight", "maturity"} & set(yearly):
        if np.allclose(usual["spawning_output"], _biomass(usual), rtol=1e-3, atol=0):
            whole["spawning_output"] = _biomass(whole)
        else:
            findings.warn(
                f"{table.name}: spawning output is not maturity times weight here, so it does not "
                "follow their changes. Give spawning_output by year too."
            )
    return whole.assign(spawning_output=whole["spawning_output"] * (whole["age"] > 0))


def _biomass(life: pd.DataFrame) -> pd.Series:
    return life["maturity"] * life["weight"] * (life["age"] > 0)
