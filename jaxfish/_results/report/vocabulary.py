"""The words for what the files name by identifiers."""

import re

import numpy as np

from jaxfish._io.record import Record

# {catch}, {ssb} and {fish} stand for units.
_QUANTITIES = {
    "r0": "Unfished recruits, R0 ({fish})",
    "steepness": "Steepness",
    "sigma_r": "Recruitment SD (log scale)",
    "m_multiplier": "Multiplier of natural mortality",
    "autocorrelation": "Autocorrelation of recruitment",
    "initial_depletion": "First SSB / unfished SSB",
    "index_extra_sd": "Extra SD of the index (log scale)",
    "selectivity_at_50": "Age or length of 50% selection",
    "selectivity_width": "From there to 95% selection",
    "selectivity_plateau": "From there to the fall to 50%",
    "selectivity_fall_width": "From that fall to 5% selection",
    "selectivity_step": "That year's step in the point of 50% selection",
    "retention_at_50": "Age or length of half the highest retention",
    "retention_width": "From there to 95% of it",
    "retention_asymptote": "Highest share of the catch that is landed",
    "growth_l_inf": "Asymptotic length",
    "growth_k": "Growth rate, K (per year)",
    "growth_t0": "Age at a length of zero",
    "growth_length_cv": "CV of length at age",
    "male_growth_l_inf": "Asymptotic length of males",
    "male_growth_k": "Growth rate of males, K (per year)",
    "male_growth_t0": "Age of males at a length of zero",
    "composition_theta": "Theta of the compositions",
    "ssb0": "Unfished SSB ({ssb})",
    "msy": "MSY ({catch})",
    "f_msy": "Fmsy (per year)",
    "ssb_msy": "SSBmsy ({ssb})",
    "ssb": "Spawning stock, SSB ({ssb})",
    "f": "Fishing mortality, F (per year)",
    "fleet_f": "F of the fleet (per year)",
    "apical_f": "F of the most fished age (per year)",
    "recruits": "Recruits ({fish})",
    "recruitment_deviation": "Recruitment deviation (log scale)",
    "total_biomass": "Total biomass ({catch})",
    "vulnerable_biomass": "Vulnerable biomass ({catch})",
    "spr": "Spawning potential ratio",
    "dynamic_ssb0": "SSB had it never been fished ({ssb})",
    "fleet_catch": "Catch of the fleet ({catch})",
    "catch": "Catch ({catch})",
    "depletion": "Depletion: SSB / unfished SSB",
    "ssb_over_ssb_msy": "SSB / SSBmsy",
    "f_over_f_msy": "F / Fmsy",
    "p_overfished": "Chance that it is overfished",
    "p_overfishing": "Chance of overfishing",
    "log_evidence": "Log evidence",
    "forecast_ssb": "SSB by forecast.ss ({ssb})",
    "forecast_recruits": "Recruits by forecast.ss ({fish})",
    "forecast_ofl": "Overfishing limit by forecast.ss ({catch})",
    "forecast_catch": "Catch by forecast.ss ({catch})",
    "ofl": "Overfishing limit ({catch})",
    "abc": "Acceptable catch ({catch})",
    "control_rule_catch": "Catch by the control rule ({catch})",
    "sigma": "SD of the log limit",
    "buffer": "Acceptable catch / overfishing limit",
    "f_target": "Target F (per year)",
    "ssb_target": "Target SSB ({ssb})",
    "ssb_equilibrium": "SSB in equilibrium at the target F ({ssb})",
    "p_overfished_at_equilibrium": "Chance that it is overfished, by that SSB",
    "p_collapse": "Chance that the target F wipes it out",
    "f_rebuild": "F that rebuilds it (per year)",
    "catch_rebuild": "Constant catch that rebuilds it ({catch})",
    "p_rebuilt_unfished": "Chance of being rebuilt without fishing",
    "years_to_rebuild_unfished": "Years to rebuild without fishing",
    "b_lim": "Blim ({ssb})",
    "b_pa": "Bpa ({ssb})",
    "msy_b_trigger": "MSY Btrigger ({ssb})",
    "f_highest_yield": "F of the highest median yield (per year)",
    "f_p05": "Fp05: F with a 5% risk of SSB below Blim (per year)",
    "sigma_survival": "SD of the process error in survival (log scale)",
    "process_sd": "Process SD (log scale)",
    "lambda": "Next year / this year",
    "catch_cv": "CV of a positive catch",
}
_QUANTITIES |= {
    f"{name}_{kind}": _QUANTITIES[name].replace(" (", f": {kind} (")
    for name in ("ofl", "abc", "control_rule_catch")
    for kind in ("landings", "discards")
}
_IN_PROSE = {
    "r0": "R0",
    "sigma_r": "the recruitment SD",
    "m_multiplier": "the multiplier of M",
    "initial_depletion": "the first depletion",
    "index_extra_sd": "the extra SD",
    "composition_theta": "theta",
    "selectivity_at_50": "the point of 50% selection",
    "ssb_over_ssb_msy": "SSB/SSBmsy",
    "f_over_f_msy": "F/Fmsy",
    "f_msy": "Fmsy",
    "ssb_msy": "SSBmsy",
    "max_f": "the highest F allowed",
    "prior_sensitivity.csv": "the table of changes to each prior",
}
_OTHERS = {
    "ess": "Effective draws",
    "r_hat": "R-hat",
    "mase": "Error over a naive forecast's (MASE)",
    "mohns_rho": "Mohn's rho",
    "rms_residual": "Typical residual (SDs)",
    "rms_mean_residual": "Typical residual of a mean (SDs)",
    "se_log": "SE of the log",
    "mc_error": "Monte Carlo error",
    "label": "Name",
    "below_b_lim": "Below Blim",
    "f_msy_bound": "Fmsy at its bound",
    "idle_advice": "Idle settings",
    "own_checks": "Each run's checks",
}
_CAPITALS = re.compile(r"\b(sd|cv|se|spr|msy|rmse|mse|elpd|loo|ofl|abc)\b")
# Not a config's key, a flag or a file's name, which a reader has to type.
_IDENTIFIER = re.compile(
    r"(?<![\w.'/-])(prior_sensitivity\.csv|r0|[a-z][a-z0-9]*(?:_[a-z0-9]+)+)(?![\w'/]|\.\w| =)"
)
_KNOWN = re.compile(r"(selectivity|interaction|catchability|process|recruitment|fleet|apical)_\w+")


def catch_unit(result: Record) -> str:
    return result.run["settings"].get("catch_unit") or "catch units"


def ssb_unit(result: Record) -> str:
    life = result.tables.get("inputs/life_history")
    is_biomass = life is not None and np.allclose(
        life["spawning_output"], life["maturity"] * life["weight"] * (life["age"] > 0), atol=0
    )
    return catch_unit(result) if is_biomass or "ices" in result.run else "spawning output"


class Words:
    def __init__(self, result: Record) -> None:
        self.units = {"catch": catch_unit(result), "ssb": ssb_unit(result)}
        self.units["fish"] = "thousands" if "stock_synthesis" in result.run else "fish"
        self.units["fish"] = (
            "as in the catch numbers" if "ices" in result.run else self.units["fish"]
        )

    def __call__(self, name: str) -> str:
        """Of a quantity, a column or a check. A part in square brackets is the user's own."""
        name, _, label = name.partition("[")
        text = _OTHERS.get(name) or _QUANTITIES.get(name, "").format_map(self.units)
        if not text:
            text = _CAPITALS.sub(lambda x: x[0].upper(), name.replace("_", " "))
            text = re.sub(r"^p (?!value)", "chance: ", text)
        return text[:1].upper() + text[1:] + f", {label[:-1]}" * bool(label)


def basis_in_words(basis: str) -> str:
    return f"SPR {basis.removeprefix('spr_')}%" if basis.startswith("spr_") else basis.upper()


def in_prose(message: str) -> str:
    """A check's message, with words for the quantities that it names."""

    def words(match: re.Match[str]) -> str:
        name = match[0]
        if name not in _QUANTITIES and not _KNOWN.fullmatch(name):
            return _IN_PROSE.get(name, name)
        return _IN_PROSE.get(name) or _CAPITALS.sub(lambda x: x[0].upper(), name.replace("_", " "))

    return _IDENTIFIER.sub(words, message)
