"""The delta-GLMM as a NumPyro model."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro import distributions as dist
from numpyro.distributions import transforms

from jaxfish import observations
from jaxfish._io.config import validate
from jaxfish._methods.sites import Flat, pass_on, record, stretched
from jaxfish._methods.standardize import posterior, quantities
from jaxfish._methods.standardize.dispersion import likelihood_weights
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.survey import Design, Effects
from jaxfish._methods.standardize.inputs.tows import read_inputs, suited
from jaxfish._methods.standardize.layout import Layout, Species, lay_out, prepare
from jaxfish._runtime.errors import Findings, InputError

_LIMIT = 20.0  # of the paper's flat priors

Scalars = dict[str, Array]


def standardize(
    tows: object,
    strata: object = None,
    species: str | Sequence[str] = "all",
    *,
    hauls: object = None,
    **settings: object,
) -> Callable[[], dict[str, Array]]:
    """A survey. Calling the model returns each species' index.

    ``settings`` are those of ``jaxfish.standardize``, such as ``interaction`` and ``factors``. The
    data are the site ``catch``. With several species, each site's name starts with ``SPECIES/``. A
    stratum's dispersion is measured on its raw catches here, whereas the command first takes out
    any covariates and random effects.

    Raises:
        InputError: If a table or a setting is wrong.
    """
    findings = Findings()
    chosen = validate({"species": species, **settings}, Settings, "standardize")
    inputs = read_inputs(tows, strata, chosen, findings, hauls)
    if never := [name for name in inputs.species if not inputs.tows[name].any()]:
        raise InputError(f"Never caught, so without an index: {', '.join(never)}. Leave it out.")
    layout = lay_out(inputs, suited(chosen, inputs, findings))
    pass_on(findings)
    return partial(
        _model, layout, [prepare(layout, layout.design, name) for name in inputs.species]
    )


def _model(layout: Layout, everyone: list[Species]) -> dict[str, Array]:
    if len(everyone) == 1:
        return {everyone[0].name: _species(layout, everyone[0])}
    return {one.name: numpyro.handlers.scope(_species, one.name)(layout, one) for one in everyone}


def _species(layout: Layout, species: Species) -> Array:
    design, survey, parts = layout.design, species.survey, len(layout.design.parts)
    scalars = _catch_parameters(design)
    sampled = set(scalars) | ({"correlation"} if not design.paper_priors else set())
    shape = survey.prior_precision.shape
    prior = (
        Flat(-_LIMIT, _LIMIT)
        if design.paper_priors
        else dist.Normal(0, survey.prior_precision**-0.5)
    )
    coefficients, random = [_sample("coefficients", prior, *shape)], []
    for k, columns in enumerate(design.smooth_columns):
        scalars[f"smooth_sd_{k}"] = sd = _sample(
            f"smooth_sd_{k}", dist.HalfNormal(posterior.SMOOTH_SCALE), parts
        )
        coefficients.append(sd[:, None] * _sample(f"smooth_{k}", dist.Normal(), parts, columns))
    for k, levels in enumerate(design.random_levels):
        scalars[f"random_sd_{k}"] = sd = _sample(
            f"random_sd_{k}", _sd_prior(design, posterior.RANDOM_SCALE), parts
        )
        random.append(
            sd[:, None] * _sample(f"random_{k}", dist.ZeroSumNormal(1.0, (levels,)), parts)
        )
    used = jnp.hstack(coefficients) * survey.used
    interactions, more = _interactions(design, len(survey.cell_design))
    cells, slopes = used @ survey.cell_design.T + interactions, used[:, 1 + sum(design.shape) :]
    effects = Effects(cells, slopes, tuple(random), scalars | more)
    _observe(layout, species, effects)
    index = quantities.by_stratum(layout, species, effects).sum(0)[species.counts.any(0)]
    named = quantities.parameters(layout, effects)
    record({"index": index} | {name: x for name, x in named.items() if name not in sampled})
    return index


def _sample(name: str, prior: dist.Distribution, *shape: int) -> Array:
    return numpyro.sample(name, prior.expand(shape).to_event(len(shape)))


def _sd_prior(design: Design, scale: float) -> dist.Distribution:
    return dist.Uniform(0, _LIMIT) if design.paper_priors else dist.HalfNormal(scale)


def _catch_parameters(design: Design) -> Scalars:
    papers = dist.TransformedDistribution(dist.Gamma(0.001, 0.001), transforms.PowerTransform(-0.5))
    cv = numpyro.sample("catch_cv", papers if design.paper_priors else dist.LogNormal(0.5, 1))
    if not design.mixture:
        return {"catch_cv": cv}
    share = dist.TransformedDistribution(dist.Normal(-2, 1), transforms.SigmoidTransform())
    above_one = transforms.AffineTransform(1, 1, domain=dist.constraints.positive)
    priors = {
        "extreme_share": stretched(share, 0, 0.5),
        "extreme_ratio": dist.TransformedDistribution(dist.LogNormal(2.5, 1.25), above_one),
        "extreme_cv": dist.LogNormal(jnp.log(cv), 0.5),
    }
    return {"catch_cv": cv} | {name: numpyro.sample(name, x) for name, x in priors.items()}


def _interactions(design: Design, cells: int) -> tuple[Float[Array, "part cell"], Scalars]:
    """The stratum-by-year effects, and their SDs and correlation."""
    parts = len(design.parts)
    if design.interaction == "absent":
        return jnp.zeros((parts, cells)), {}
    if design.interaction == "fixed":
        normal = dist.Normal(0, jnp.array(posterior.FIXED_CELL_SD[-parts:])[:, None])
        return _sample(
            "interactions", Flat(-_LIMIT, _LIMIT) if design.paper_priors else normal, parts, cells
        ), {}
    scores = _sample("interactions", dist.Normal(), parts, cells)
    correlated = design.interaction == "correlated"
    if correlated and design.paper_priors:
        covariance = numpyro.sample("covariance", dist.InverseWishart(2.0, scale_matrix=jnp.eye(2)))
        sd = jnp.sqrt(jnp.diag(covariance))
        rho = covariance[0, 1] / sd.prod()
    else:
        sd = _sample("interaction_sd", _sd_prior(design, posterior.INTERACTION_SCALE), parts)
        if not correlated:
            return sd[:, None] * scores, {"interaction_sd": sd}
        rho = numpyro.sample("correlation", stretched(dist.Beta(2, 2), -1, 1))  # LKJ(2)
    both = jnp.stack([scores[0], rho * scores[0] + jnp.sqrt(1 - rho**2) * scores[1]])
    return sd[:, None] * both, {"interaction_sd": sd, "correlation": rho}


def _observe(layout: Layout, species: Species, effects: Effects) -> None:
    design, tows = layout.design, np.flatnonzero(species.counts.ravel()[layout.cell])
    *logit, log_density = posterior.predict(
        effects, layout.cell[tows], layout.levels[:, tows], layout.covariates[tows]
    )
    log_mean = log_density + np.log(layout.effort(species.unit)[tows])
    cv = effects.scalars["catch_cv"]
    if design.family == "negative_binomial":
        catch = dist.NegativeBinomial2(jnp.exp(log_mean), cv**-2)
    else:
        weight = jnp.ones(len(tows))
        if design.dispersion == "stratum":
            weight = likelihood_weights(species.survey.cell_sums, design.shape)[layout.cell[tows]]
        extreme = {name: x for name, x in effects.scalars.items() if name.startswith("extreme")}
        catch = observations.Delta(
            logit[0], log_mean, cv, design.family, weight=weight, extreme=extreme
        )
    numpyro.sample("catch", catch.to_event(1), obs=layout.tows[species.name].to_numpy(float)[tows])
