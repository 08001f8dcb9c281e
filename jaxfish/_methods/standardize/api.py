"""``jaxfish.standardize``."""

import typing
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, convergence_checks, warn_if
from jaxfish._io.config import validate
from jaxfish._io.source import TableSource
from jaxfish._io.summary import posterior_of, probability_rows, summarize
from jaxfish._methods.standardize import criticism, flags, index, quantities
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.survey import Interaction
from jaxfish._methods.standardize.inputs.tows import Inputs, read_inputs, suited
from jaxfish._methods.standardize.layout import Layout, lay_out, prepare
from jaxfish._methods.standardize.sampling import MOST_DIVERGENT, MOST_R_HAT, Fitted, fit_species
from jaxfish._results.result import Result, make_result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.inference._diagnostics import autocorrelation_ess, r_hat


class _Reported(NamedTuple):
    tables: dict[str, pd.DataFrame]
    draws: dict[str, np.ndarray]
    checks: list[Check]


def standardize(
    tows: TableSource,
    strata: TableSource | None = None,
    species: str | Sequence[str] = (),
    *,
    hauls: TableSource | None = None,
    interaction: str = "correlated",
    priors: str = "default",
    family: str = "gamma",
    dispersion: str | None = None,
    mixture: bool = False,
    vessel: bool = False,
    vessel_year: bool = False,
    encounter_covariates: Sequence[str] = (),
    positive_covariates: Sequence[str] = (),
    factors: Sequence[str] = (),
    smooth: Sequence[str] = (),
    tow_key: Sequence[str] = (),
    split_by: Sequence[str] = (),
    compare: bool = False,
    ess: int = 1000,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Standardize survey tows or logbook sets into an index of abundance with a delta-GLMM.

    Args:
        tows: A path, pandas table or ``Source``, with a catch column or row for each species.
        strata: Likewise, with ``stratum, area``. Without it the index is catch per unit of effort.
        species: One or more columns of ``tows`` or names in its column ``species``, or "all".
        hauls: A table of every tow, if ``tows`` holds only their catches.
        interaction: The stratum-by-year effects: absent, fixed, uncorrelated or correlated.
        priors: "default", or "paper" for the flat priors of Thorson and Ward (2013).
        family: Of positive catches: gamma, lognormal or inverse_gaussian. Or negative_binomial,
            for counts.
        dispersion: "stratum" or "constant". The first is the default where it applies: with the
            gamma family, the default priors and no mixture.
        mixture: Whether extraordinary catches have a component of their own.
        vessel: Whether vessels have random effects.
        vessel_year: Whether each vessel in each year has one.
        encounter_covariates: Columns of ``tows`` that affect the chance of a catch.
        positive_covariates: Those that affect its size.
        factors: Columns whose values are levels, even if they are numbers.
        smooth: Columns whose effect is a penalized spline. These and ``factors`` enter both parts,
            unless they are also named for one.
        tow_key: The columns that together identify a tow, if they are not recognized.
        split_by: Columns that divide a tow's catch over rows, if they are not recognized.
        compare: Whether to fit all four interactions too, and rank them by PSIS-LOO.
        ess: The effective sample size to reach.

    Raises:
        InputError: If a table or setting is wrong, or none of the species was ever caught.
    """
    keys: dict[str, Any] = {"species": species, "encounter_covariates": encounter_covariates}
    keys |= {"positive_covariates": positive_covariates, "factors": factors, "smooth": smooth}
    keys |= {"dispersion": dispersion, "tow_key": tow_key, "split_by": split_by}
    keys |= {"interaction": interaction, "priors": priors, "family": family, "mixture": mixture}
    keys |= {"vessel": vessel, "vessel_year": vessel_year, "compare": compare, "ess": ess}
    settings, findings = validate(keys, Settings, "standardize"), Findings()
    inputs = read_inputs(tows, strata, settings, findings, hauls)
    return fit(inputs, settings, Engine(seed, precision, device, quiet), findings)


def fit(inputs: Inputs, settings: Settings, engine: Engine, findings: Findings) -> Result:
    settings = suited(settings, inputs, findings)
    layout = lay_out(inputs, settings)
    caught = [name for name in inputs.species if inputs.tows[name].any()]
    skipped = [name for name in inputs.species if name not in caught]
    if not caught:
        raise InputError(
            f"{', '.join(skipped)}: never caught in any stratum, so there is no index. Choose "
            "another species."
        )
    everyone = [prepare(layout, layout.design, name) for name in caught]
    fits = fit_species(engine, layout, layout.design, everyone, settings.ess)
    reports = engine.map(lambda one: _report(layout, one, settings, engine.seed), fits)
    tables = {
        name: pd.concat([r.tables[name] for r in reports], ignore_index=True)
        for name in reports[0].tables
    }
    checks = [check for report in reports for check in report.checks]
    checks += [
        Check(f"{name}: skipped", "warn", "Never caught, so it has no index.") for name in skipped
    ]
    if settings.compare:
        tables["comparison"], more = _compare(engine, layout, fits, settings.ess)
        checks += more
    tables |= {"inputs/tows": inputs.tows, "inputs/strata": inputs.strata}
    draws = {name: np.stack([r.draws[name] for r in reports], 2) for name in reports[0].draws}
    variables = {name: (x, *("species", "year")[: x.ndim - 2]) for name, x in draws.items()}
    return make_result(
        "standardize",
        tables,
        posterior_of(variables, species=caught, year=layout.years),
        checks,
        findings,
        settings=settings.model_dump() | {"species": inputs.species},
        tows={"used": len(inputs.tows), "left_out": inputs.left_out},
        per_effort=inputs.per_effort,
        **engine.record(),
    )


def _report(layout: Layout, fitted: Fitted, settings: Settings, seed: int) -> _Reported:
    species, total = fitted.species, fitted.by_stratum.sum(2)
    estimated = species.counts.any(0)
    draws = {
        "index": np.where(estimated, total, np.nan),
        **quantities.parameters(layout, fitted.effects),
    }
    variables = {name: (x[:, :, None], "species") for name, x in draws.items()}
    variables["index"] = total[:, :, None, estimated], "species", "year"  # type: ignore[assignment]
    posterior = posterior_of(variables, species=[species.name], year=layout.years[estimated])
    summary = summarize(posterior, draws, autocorrelation_ess, r_hat)
    cells = index.design_based(layout, species.name)
    with np.errstate(divide="ignore", invalid="ignore"):
        flat = fitted.by_stratum.reshape(*total.shape[:2], -1)
        by_cell = index.table(layout, cells["year"], species.name, flat)
        totals = index.table(layout, layout.years, species.name, total)
    by_cell["dispersion"] = 1 / fitted.weights.astype(float)
    totals["design_based"] = cells.groupby("year")["design_based"].sum().to_numpy()
    errors = (cells["design_based_se"] ** 2).groupby(cells["year"]).sum() ** 0.5
    totals["design_based_cv"] = errors.to_numpy() / totals["design_based"]
    by_year = flags.year_flags(layout, species, totals, cells)
    totals["flag"] = [
        " ".join(k for k, (years, _) in by_year.items() if years[y]) for y in range(len(totals))
    ]
    rng = np.random.default_rng([seed, zlib.crc32(species.name.encode())])
    tables = {
        "summary": probability_rows(summary, "p_correlation_positive"),
        "index": totals[estimated],
        "index_by_stratum": cells.join(by_cell.drop(columns=["year", "index"])).sort_values(
            ["stratum", "year"]
        ),
        "residuals": criticism.quantile_residuals(layout, species, fitted.effects, rng),
        "predictive_checks": criticism.predictive_checks(
            layout, species, fitted.effects, fitted.weights, rng
        ),
    }
    if layout.terms:
        tables["covariate_effects"] = index.covariate_effects(layout, species.name, fitted.effects)
    remedy = "Simplify the model, merge thin strata, or use the default priors."
    checks = convergence_checks(summary, settings.ess, MOST_R_HAT, remedy, f"{species.name}: ")
    if fitted.divergent_share > MOST_DIVERGENT:
        message = f"{fitted.divergent_share:.1%} of the sampler's transitions diverged. {remedy}"
        checks.append(Check(f"{species.name}: divergences", "fail", message, True))
    return _Reported(
        tables,
        draws,
        checks + flags.data_checks(layout, species, by_year, tables),
    )


def _compare(
    engine: Engine, layout: Layout, fits: list[Fitted], ess: int
) -> tuple[pd.DataFrame, list[Check]]:
    scores: dict[str, dict[str, Any]] = {one.species.name: {} for one in fits}
    checks = []
    for interaction in typing.get_args(Interaction)[: 3 if layout.design.counted else 4]:
        # A weighted likelihood is no density, so it has no leave-one-out score.
        design, own = replace(layout.design, interaction=interaction, dispersion="constant"), fits
        if design != layout.design:
            own = fit_species(
                engine, layout, design, [prepare(layout, design, n) for n in scores], ess
            )
        tasks = [(engine, layout, design, one.species, one.effects) for one in own]
        for one, pointwise in zip(
            own, engine.map(lambda t: criticism.pointwise_loo(*t), tasks), strict=True
        ):
            scores[one.species.name][interaction] = pointwise
            if not one.converged:
                message = f"The {interaction} model did not converge, so its rank is unreliable."
                checks.append(Check(f"{one.species.name}: comparison", "fail", message, True))
    table = pd.concat([criticism.comparison(*item) for item in scores.items()], ignore_index=True)
    worst = table["high_pareto_k"].max()
    problem = f"Up to {worst} tows have a Pareto k above 0.7, which flatters their model."
    return table, [*checks, warn_if("pareto_k", worst, problem, "Every Pareto k is at most 0.7.")]
