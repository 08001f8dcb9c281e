"""The refits of a strategy evaluation, each with its data as a config for ``jaxfish.ssra``."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxfish
from jaxfish._methods.ssra import refit


class Assessed(NamedTuple):
    config: dict[str, Any]
    depletion: float  # in the year ahead, as the refit had it
    catch: float  # that it advised


def recorded(path: Path, config: dict[str, Any], futures: int) -> list[Assessed]:
    """``path`` is the config of the fit, a stock with one fleet and no compositions."""
    found = []

    def keep(due: bool, *seen_and_advice: Any) -> None:
        if due:
            found.append(jax.tree.map(np.asarray, seen_and_advice))

    @dataclass(frozen=True)
    class Recording(refit.Refit):
        def advise(self, own: Any, memory: Any, seen: Any, numbers: Any, due: Any) -> Any:
            memory, advice = super().advise(own, memory, seen, numbers, due)
            jax.debug.callback(keep, due, seen, advice)
            return memory, advice

    with mock.patch.object(refit, "Refit", Recording):
        result = jaxfish.mse(config, replicates=futures)
    errors = result.tables["monitoring"].fillna({"name": ""}).set_index(["data", "name"])["se"]
    return [one for pair in found for one in _each(path, config["fit"], errors, *pair)]


def _each(path: Path, fit: Any, errors: pd.Series, seen: Any, advice: Any) -> Iterator[Assessed]:
    content, real = tomllib.loads(path.read_text()), fit.tables

    def continued(role: str, new: pd.DataFrame) -> pd.DataFrame:
        past = real[f"inputs/{role}"]
        return pd.concat([past, new[new["year"] > past["year"].max()].dropna()], ignore_index=True)

    for k in range(len(seen.last_advice)):
        year = pd.DataFrame({"year": seen.years})
        new = {
            "catch": year.assign(catch=seen.catch[:, k]),
            "gradients": (year - 1).assign(**{"lambda": seen.gradients[:, k]}),
            "mortality": year.assign(z=seen.mortality[:, k]),
        }
        new |= {role: x.assign(se=errors[role, ""]) for role, x in new.items() if role in errors}
        if indices := [
            year.assign(index=name, value=x[:, k], se_log=errors["indices", name])
            for name, x in seen.indices.items()
        ]:
            new["indices"] = pd.concat(indices)
        data = {role: continued(role, x) for role, x in new.items() if role in content["data"]}
        data["life_history"] = path.parent / content["data"]["life_history"]
        yield Assessed(content | {"data": data}, advice.depletion[k], advice.catch[:, k].sum())


def by_ssra(config: dict[str, Any], method: str = "mode") -> tuple[float, float]:
    """From a fit of its own: next year's depletion, and the catch at Fmsy.

    They are the mode's, or else medians. Next year's recruits are drawn,
    and so are not quite the refit's median ones.
    """
    fit = jaxfish.ssra(config, method=method)
    fit = replace(fit, posterior=fit.posterior.isel(draw=[0])) if method == "mode" else fit
    advice = jaxfish.advise(fit, years=1).tables["advice"].set_index(["quantity", "basis"])["value"]
    return advice["depletion", ""], advice["ofl", "msy"]
