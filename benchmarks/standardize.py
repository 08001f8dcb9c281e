"""The correlated delta-GLMM against JAGS and glmmTMB on tows, and NUTS on the sums."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxfish
from benchmarks import survey_peers
from benchmarks.bugs import jags, stan
from benchmarks.common import against, compare_draws, require_agreement, survey

JAGS = """model {
  for (p in 1:2) {
    stratum[1, p] <- 0
    for (s in 2:S) { stratum[s, p] ~ dunif(-20, 20) }
    for (y in 1:Y) { year[y, p] ~ dunif(-20, 20) }
  }
  precision ~ dwish(identity, 2)
  shape ~ dgamma(0.001, 0.001)
  for (s in 1:S) { for (y in 1:Y) {
    u[s, y, 1:2] ~ dmnorm(zero, precision)
    logit(present[s, y]) <- stratum[s, 1] + year[y, 1] + u[s, y, 1]
    log(mu[s, y]) <- stratum[s, 2] + year[y, 2] + u[s, y, 2]
  } }
  for (i in 1:length(z)) { z[i] ~ dbern(present[s_of[i], y_of[i]]) }
  for (j in 1:length(d)) { d[j] ~ dgamma(shape, shape / mu[s_of[tow[j]], y_of[tow[j]]]) }
  for (y in 1:Y) { watched[y] <- sum(area * present[, y] * mu[, y]) }
  watched[Y + 1] <- -precision[1, 2] / sqrt(precision[1, 1] * precision[2, 2])
  watched[Y + 2] <- 1 / sqrt(shape)
}"""
STAN = """data {
  int S; int Y; vector[S] area; matrix[S, Y] n; matrix[S, Y] k; matrix[S, Y] total; real logs;
}
parameters {
  matrix<lower=-20, upper=20>[S - 1, 2] stratum; matrix<lower=-20, upper=20>[Y, 2] year;
  cov_matrix[2] Sigma; matrix[S * Y, 2] z; real<lower=0> shape;
}
transformed parameters {
  matrix[S, Y] eta[2];
  {
    matrix[S * Y, 2] u = z * cholesky_decompose(Sigma)';
    for (p in 1:2) eta[p] = rep_matrix(append_row(0, stratum[, p]), Y)
      + rep_matrix(year[, p]', S) + to_matrix(u[, p], S, Y);
  }
}
model {
  Sigma ~ inv_wishart(2, diag_matrix(rep_vector(1, 2)));
  shape ~ gamma(0.001, 0.001);
  to_vector(z) ~ std_normal();
  target += sum(k .* eta[1] - n .* log1p_exp(eta[1]));
  target += sum(k) * (shape * log(shape) - lgamma(shape));
  target += shape * (logs - sum(k .* eta[2] + total .* exp(-eta[2])));
}
generated quantities {
  vector[Y + 2] watched = append_row((area' * (inv_logit(eta[1]) .* exp(eta[2])))',
    [Sigma[1, 2] / sqrt(Sigma[1, 1] * Sigma[2, 2]), inv_sqrt(shape)]');
}
"""


def peer_data(
    tows: pd.DataFrame, strata: pd.DataFrame, species: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    # As in jaxfish, the baseline is the stratum with the most evenly split tows.
    order = (tows[species] == 0).groupby(tows["stratum"]).sum().sort_values(ascending=False).index
    s, y = order.get_indexer(tows["stratum"]), pd.factorize(tows["year"], sort=True)[0]
    density = (tows[species] / tows["area_swept"]).to_numpy()
    common = {
        "S": s.max() + 1,
        "Y": y.max() + 1,
        "area": strata.set_index("stratum")["area"][order],
    }
    by_tow = {"s_of": s + 1, "y_of": y + 1, "z": 1 * (density > 0), "d": density[density > 0]}
    by_tow |= {"tow": np.flatnonzero(density) + 1, "zero": np.zeros(2), "identity": np.eye(2)}
    columns = {"n": np.ones(len(s)), "k": 1.0 * (density > 0), "total": density}
    sums = {
        name: pd.Series(x).groupby([s, y]).sum().unstack(fill_value=0)
        for name, x in columns.items()
    }
    return common | by_tow, common | sums | {"logs": np.log(by_tow["d"]).sum()}


def run(quick: bool) -> dict[str, Any]:
    name, *paths, species = survey()
    tows, strata = map(pd.read_csv, paths)
    fit = partial(jaxfish.standardize, strata=strata, species=species, priors="paper")
    first = fit(tows)
    # A fit that misses its checks is run again for longer, which the mean over seeds includes.
    runs = [fit(tows, seed=seed) for seed in range(3 if quick else 20)]
    times = [x.run["seconds"]["sample"] for x in runs]
    ours = sorted(runs, key=lambda x: x.summary["ess"].min())[len(runs) // 2]
    draws = np.dstack(
        [ours.posterior[key][:, :, 0] for key in ("index", "correlation", "catch_cv")]
    )
    compare, (by_tow, sums) = (
        partial(compare_draws, draws, np.mean(times)),
        peer_data(tows, strata, species),
    )
    starts = {
        "shape": 0.5,
        "year": np.tile([1.0, 3.0], (by_tow["Y"], 1)),
        "precision": 4 * np.eye(2),
    }

    def at_the_mode() -> dict[str, float]:
        index, seconds = survey_peers.glmmtmb(tows, strata, species)
        logs = np.log(draws[..., :-2])
        # A mode of a slightly different model is to agree within one posterior SD.
        require_agreement(np.median(logs, (0, 1)), np.log(index), logs.std((0, 1)) / 5)
        return {"speedup": seconds / np.mean(times), "peer_seconds": seconds}

    iterations = (200, 800) if quick else (500, 2500)
    comparisons = [
        against("jags", lambda: compare(*jags(JAGS, by_tow, starts, *iterations, True)), case=name),
        against("numpyro", lambda: compare(*survey_peers.nuts(sums)), case=name),
        against("glmmTMB", at_the_mode, case=name),
    ]
    found = {
        "compile_seconds": first.run["seconds"]["compile"],
        "warm_seconds": np.mean(times),
        "warm_seconds_by_seed": times,
    }
    tenfold = pd.concat([tows] * 10).drop(columns="tow_id", errors="ignore")
    found["warm_seconds_at_ten_times_the_tows"] = fit(tenfold).run["seconds"]["sample"]
    if quick:
        comparisons.append(
            {"peer": "stan", "case": name, "skipped": "--quick leaves out its long compilation"}
        )
    else:
        comparisons.append(against("stan", lambda: compare(*stan(STAN, sums)), case=name))
    if not quick and name == "dover":
        with_pass = partial(fit, priors="default", positive_covariates=["pass"], ess=200)
        found["warm_seconds_with_a_covariate"] = [
            with_pass(x).run["seconds"]["sample"] for x in (tows, tenfold)
        ]
        everyone = jaxfish.standardize(tows, strata, "all")
        found["all_species"] = everyone.run["seconds"] | {
            "least_ess": everyone.summary["ess"].min()
        }
    return {"comparisons": comparisons, **found}
