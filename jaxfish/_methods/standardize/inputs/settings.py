"""The settings of ``standardize``, and the role that they give to each column."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from jaxfish._io.config import Names, Section
from jaxfish._io.table import column_key
from jaxfish._methods.standardize.inputs.survey import Dispersion, Family, Interaction

ALWAYS_FACTORS = ("year", "stratum")


class Settings(Section):
    species: Annotated[Names, Field(min_length=1)]
    interaction: Interaction = "correlated"
    priors: Literal["default", "paper"] = "default"
    family: Family = "gamma"
    dispersion: Dispersion = "constant"
    mixture: bool = False
    vessel: bool = False
    vessel_year: bool = False
    encounter_covariates: Names = []
    positive_covariates: Names = []
    factors: Names = []
    smooth: Names = []
    tow_key: Names = []
    split_by: Names = []
    compare: bool = False
    ess: Annotated[int, Field(ge=100, le=20_000)] = 1000

    @model_validator(mode="before")
    @classmethod
    def _default_dispersion(cls, keys: object) -> Any:
        if not isinstance(keys, Mapping) or keys.get("dispersion") is not None:
            return keys
        model = keys.get("priors", "default"), keys.get("family", "gamma")
        plain = model == ("default", "gamma") and not keys.get("mixture")
        return {**keys, "dispersion": "stratum" if plain else "constant"}

    @model_validator(mode="after")
    def _compatible(self) -> "Settings":
        if self.dispersion == "stratum" and (self.family != "gamma" or self.mixture):
            raise ValueError(
                "dispersion by stratum needs the gamma family without the mixture. Leave it out"
            )
        if self.mixture and self.family == "negative_binomial":
            raise ValueError("the negative binomial has no mixture. Leave one of them out")
        if both := [name for name in self.smooth if among(name, self.factors)]:
            raise ValueError(f"'{both[0]}' is in both factors and smooth. Keep it in one")
        return self

    @property
    def covariates(self) -> list[str]:
        """Every column with an effect of its own, each once."""
        factors = [name for name in self.factors if not among(name, ALWAYS_FACTORS)]
        names: dict[str, str] = {}
        for name in self.encounter_covariates + self.positive_covariates + factors + self.smooth:
            names.setdefault(column_key(name), name)
        return list(names.values())

    def parts_of(self, name: str) -> tuple[bool, ...]:
        """Which parts a covariate enters: those that name it, or else all."""
        if self.family == "negative_binomial":
            return (True,)
        named = among(name, self.encounter_covariates), among(name, self.positive_covariates)
        return named if any(named) else (True, True)


def among(name: str, names: Any) -> bool:
    return column_key(name) in map(column_key, names)
