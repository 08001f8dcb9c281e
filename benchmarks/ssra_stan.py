"""The SSRA in Stan, for a stock of one sex and fleet with indices. F is solved as in jaxfish."""

from typing import Any

import numpy as np
from scipy.special import ndtr

import jaxfish
from benchmarks.bugs import stan
from benchmarks.common import Skipped, case, compare_draws, timed
from benchmarks.filter import plain_stock, problem_of

LEAST_ESS = 100
START = "function() list(u = data$first_u, innovation = data$first_innovation)"
STAN = """data {
  int Y; int A; int I; vector[A] m; vector[A] s; vector[A] exposure; vector[A] spawning;
  vector[A] unfished; vector[Y] taken; real max_f; matrix[Y, I] log_index; matrix[Y, I] weight;
  vector[3] low; vector[3] high;
}
transformed data { vector[A] at_mid_year = exposure .* exp(-m / 2); }
parameters { vector<lower=0, upper=1>[3] u; vector[Y - 1] innovation; }
transformed parameters {
  vector[5] watched; vector[Y] vulnerable;
  watched[1:3] = low + (high - low) .* u;
  {
    real r0 = exp(watched[1]); real h = watched[2]; real sigma = watched[3];
    vector[A] n = r0 * unfished; real ssb0 = dot_product(n, spawning); real ssb; real f;
    for (t in 1:Y) {
      vector[A] fish = n .* exposure; vector[A] half; real change = 1;
      f = taken[t] / fmax(dot_product(n, at_mid_year) - taken[t] / 2, taken[t] / max_f + 1e-30);
      while (fabs(change) > 3e-3 * f && f > 0) {
        vector[A] z = m + f * s; vector[A] alive = exp(-z); vector[A] present = (1 - alive) ./ z;
        real level = dot_product(fish, present);
        real slope = dot_product(fish .* s, (alive - present) ./ z);
        change = (taken[t] - f * level)
          / fmax(level + taken[t] / level * slope, (level + f * slope) / 4);
        f += change;
        if (!(f <= max_f)) reject("the catch cannot be taken");
      }
      half = exp(-0.5 * (m + f * s));
      ssb = dot_product(n, spawning); vulnerable[t] = dot_product(fish, half);
      if (t < Y) {
        vector[A] left = n .* half .* half;
        n[1] = 4 * h * r0 * ssb / (ssb0 * (1 - h) + (5 * h - 1) * ssb)
          * exp(sigma * (innovation[t] - sigma / 2));
        n[2:A] = left[1:(A - 1)]; n[A] += left[A];
      }
    }
    watched[4] = log(ssb / ssb0); watched[5] = log(f);
  }
}
model {
  vector[Y] logged = log(vulnerable);
  innovation ~ std_normal();
  for (i in 1:I) {
    vector[Y] w = col(weight, i); vector[Y] gap = col(log_index, i) - logged;
    target += -0.5 * dot_product(w, square(gap - dot_product(w, gap) / sum(w)));
  }
}
"""


def against_stan(name: str) -> dict[str, Any]:
    config = case(f"{name}/ssra.toml")
    problem, _ = problem_of(config), jaxfish.ssra(config, seed=1)
    fit, seconds = timed(lambda: jaxfish.ssra(config))
    stock, last = plain_stock(problem), fit.posterior.isel(year=-1)
    r0, *others = (problem.priors[name].support for name in problem.model.free)
    low, high = np.transpose([np.log(r0), *others])
    data = {
        "Y": len(stock.years),
        "A": len(stock.output),
        "I": stock.precision.shape[1],
        "m": stock.life.m[stock.life.group],
        "s": stock.life.selectivity[stock.life.group],
        "exposure": stock.life.exposure,
        "spawning": stock.output,
        "unfished": stock.unfished,
        "taken": stock.years[:, 0],
        "max_f": problem.data.max_f,
        "log_index": stock.log_index,
        "weight": stock.precision,
        "low": low,
        "high": high,
        # From a random start, most stocks cannot supply the catch.
        "first_u": ndtr(fit.posterior["score"][0, 0].to_numpy().astype(float)),
        "first_innovation": fit.posterior["innovation"][0, 0].to_numpy().astype(float),
    }
    r0, depletion, f = (np.log(last[name]) for name in ("r0", "depletion", "f"))
    ours = np.dstack([r0, last["steepness"], last["sigma_r"], depletion, f])
    found = compare_draws(ours, seconds, *stan(STAN, data, start=START))
    if found["peer_ess"] < LEAST_ESS:
        raise Skipped(f"Stan's chains did not mix: {found['peer_ess']:.0f} effective draws")
    return found
