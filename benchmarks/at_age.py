"""The catch-at-age model on real stocks, against the same model in Stan with the mode's metric."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

import jaxfish
from benchmarks.bugs import stan
from benchmarks.common import against, case, compare_draws
from benchmarks.effort import STOCKS
from jaxfish._methods.ssra.at_age import theta_name
from jaxfish._methods.ssra.inputs.selectivity import PARAMETERS, parameter_name
from jaxfish._methods.ssra.stored import stored_problem

# For stocks of one sex, with recruits of age 1 and the real cases' families of prior.
# Log recruits and log F are the parameters, and sums over ages are matrix products.
STAN = """data {
  int Y; int A; int L; int G; int I; int K; int E; int P; int C; int S; int B; int D; int R;
  vector[D] center; matrix[D, D] root; real hold;
  row_vector[A] m; row_vector[A] spawning; real spawning_time; vector[2] log_r0; vector[2] shapes;
  vector[R] location; vector[R] spread;
  int first[E]; int dome[E]; matrix[K - E + 1, A] known; int curve[P, G + I]; int period[P + 1];
  matrix[G + I, A] counts_for; matrix[Y, G] log_catch; int cell[C, 2]; real catch_sd;
  matrix[Y, I] log_index; matrix[Y, I] noise; matrix[Y, I] seen;
  int source[S]; int sample_year[S]; int gear[L]; int bins[L]; matrix[S, B] counts;
  matrix[L * A, B] reading; int period_of[Y];
  int fished; vector[2] first_depletion; row_vector[G] first_shares;
}
parameters { vector[D] raw; }
transformed parameters {
  vector[6] watched; real lp;
  {
    vector[D] x = center + root * raw;
    real r0 = exp(log_r0[1] + (log_r0[2] - log_r0[1]) * inv_logit(x[1]));
    real h = 0.2 + 0.8 * inv_logit(x[2]);
    vector[R] y = x[3:(R + 2)]; // log sigma_r, log thetas, and the selectivities
    real sigma = exp(y[1]);
    vector[I] extra = exp(x[(R + 3):(R + I + 2)]);
    vector[Y - 1] log_r = x[(R + I + 3):(R + I + Y + 1)];
    matrix[K, A] curves; matrix[Y, G] f = rep_matrix(0, Y, G);
    matrix[Y, A] z; matrix[Y, A] n; matrix[Y, A] alive; matrix[Y, A] mid; matrix[Y, A] mean_n;
    matrix[Y, G] exposed; matrix[Y, I] abundance; vector[Y] ssb; real ssb0;
    lp = normal_lpdf(y | location, spread) + normal_lpdf(extra | 0, 0.3) + sum(log(extra))
      + log_inv_logit(x[1]) + log1m_inv_logit(x[1])
      + shapes[1] * log_inv_logit(x[2]) + shapes[2] * log1m_inv_logit(x[2]);
    lp -= 0.5 * hold * square(y[1] - location[1]);
    for (k in 1:E) {
      row_vector[A] s = log(19) * (cumulative_sum(rep_row_vector(1, A)) - y[first[k]]);
      row_vector[A] c = inv_logit(s / exp(y[first[k] + 1]));
      if (dome[k]) c = c .* inv_logit((log(19) * exp(y[first[k] + 2]) - s) / exp(y[first[k] + 3]));
      curves[k] = c / max(c);
    }
    for (k in (E + 1):K) curves[k] = known[k - E];
    for (c in 1:C) f[cell[c, 1], cell[c, 2]] = exp(x[R + I + Y + 1 + c]);
    for (p in 1:P) {
      int a = period[p]; int b = period[p + 1] - 1;
      z[a:b] = rep_matrix(m, b - a + 1) + f[a:b] * curves[curve[p, 1:G]];
    }
    alive = exp(-z);
    n[1] = r0 * exp(m - cumulative_sum(m)); n[1, A] /= 1 - exp(-m[A]);
    ssb0 = dot_product(n[1], exp(-spawning_time * m) .* spawning);
    if (fished) { // the last A coordinates are its depletion and the first year's innovations
      real d = first_depletion[1]
        + (first_depletion[2] - first_depletion[1]) * inv_logit(x[D - A + 1]);
      real spr = (d * (5 * h - 1) + 1 - h) / (4 * h); real f0 = 0; real change = 1;
      row_vector[A] s = first_shares * curves[curve[1, 1:G]]; row_vector[A] left;
      while (fabs(change) > 1e-6) {
        row_vector[A] z0 = m + f0 * s; row_vector[A] eggs;
        row_vector[A] slope = cumulative_sum(s) - (1 - spawning_time) * s;
        left = exp(z0 - cumulative_sum(z0)); left[A] /= 1 - exp(-z0[A]);
        slope[A] += s[A] / expm1(z0[A]); eggs = left .* exp(-spawning_time * z0) .* spawning;
        change = log(r0 * sum(eggs) / (ssb0 * spr)) * sum(eggs) / dot_product(eggs, slope);
        f0 += change;
        if (!(f0 < 3)) reject("no F gives this depletion");
      }
      n[1] = r0 * d / spr * left;
      n[1, 1:(A - 1)] = n[1, 1:(A - 1)] .* exp(sigma * (x[(D - A + 2):D]' - sigma / 2));
      lp += log_inv_logit(x[D - A + 1]) + log1m_inv_logit(x[D - A + 1])
        - 0.5 * dot_self(x[(D - A + 2):D]);
    }
    for (t in 2:Y) {
      n[t, 1] = exp(log_r[t - 1]);
      n[t, 2:A] = n[t - 1, 1:(A - 1)] .* alive[t - 1, 1:(A - 1)];
      n[t, A] += n[t - 1, A] * alive[t - 1, A];
    }
    ssb = (n .* exp(-spawning_time * z)) * spawning';
    lp += normal_lpdf(log_r | log(4 * h * r0 * ssb[1:(Y - 1)]
      ./ (ssb0 * (1 - h) + (5 * h - 1) * ssb[1:(Y - 1)])) - sigma^2 / 2, sigma);
    mid = n .* sqrt(alive); mean_n = n .* (1 - alive) ./ z;
    for (p in 1:P) {
      int a = period[p]; int b = period[p + 1] - 1;
      matrix[G + I, A] counted = curves[curve[p]] .* counts_for;
      matrix[G * G, A] pairs; matrix[b - a + 1, G * G] overlap;
      for (g in 1:G) for (j in 1:G) pairs[g + G * (j - 1)] = counted[g] .* curves[curve[p, j]];
      exposed[a:b] = mean_n[a:b] * counted[1:G]';
      abundance[a:b] = mid[a:b] * counted[(G + 1):(G + I)]';
      overlap = ((mean_n[a:b] - n[a:b] .* alive[a:b]) ./ z[a:b]) * pairs';
      for (t in a:b) lp += log_determinant(diag_matrix(rep_vector(1, G)) - diag_pre_multiply(
        f[t] ./ exposed[t], to_matrix(overlap[t - a + 1], G, G)));
    }
    for (c in 1:C) lp -= 0.5 * square((x[R + I + Y + 1 + c] + log(exposed[cell[c, 1], cell[c, 2]])
      - log_catch[cell[c, 1], cell[c, 2]]) / catch_sd);
    for (i in 1:I) {
      vector[Y] v = col(noise, i) + square(extra[i]); vector[Y] w = col(seen, i) ./ v;
      vector[Y] e = col(log_index, i) - log(col(abundance, i));
      lp -= 0.5 * (dot_product(w, square(e - dot_product(w, e) / sum(w)))
        + dot_product(col(seen, i), log(v)) + log(sum(w)));
    }
    for (s in 1:S) {
      int l = source[s]; int t = sample_year[s]; real trips = sum(counts[s]);
      real total = exp(y[1 + l]) * trips;
      row_vector[bins[l]] p = ((gear[l] <= G ? mean_n[t] : mid[t])
        .* curves[curve[period_of[t], gear[l]]]) * reading[((l - 1) * A + 1):(l * A), 1:bins[l]];
      p = (p / sum(p) + 1e-4) * (total / (1 + 1e-4 * bins[l]));
      lp += lgamma(total) - lgamma(total + trips);
      for (b in 1:bins[l]) if (counts[s, b] > 0) lp += lgamma(p[b] + counts[s, b]) - lgamma(p[b]);
    }
    watched = [log(r0), h, sigma, log(ssb[Y]), log(ssb[Y] / ssb0), log(sum(f[Y]))]';
  }
}
model { target += lp; }
"""
# A joint mode would shrink sigma_r, and spoil the metric. As in jaxfish, it is held at its prior's
# median there. The metric then gives its log an SD of about 0.1.
WHITEN = """
for (round in 1:2) {
  mode <- optimizing(model, modifyList(data, list(hold = 1e4)), init = 0, hessian = TRUE,
    iter = 5000, as_vector = FALSE, seed = 1)
  data$center <- as.vector(data$center + data$root %*% mode$par$raw)
  parts <- eigen(-mode$hessian - (1e4 - 100) * tcrossprod(data$root[3, ]), symmetric = TRUE)
  data$root <- data$root %*% parts$vectors %*% diag(1 / sqrt(abs(parts$values)))
}
"""


def stan_data(fit: jaxfish.Result) -> dict[str, Any]:
    problem = stored_problem(fit)
    design, data, years, priors = (
        problem.model,
        problem.data.at_age,
        problem.data.years,
        problem.priors,
    )
    structure, median = design.at_age, fit.posterior.median(("chain", "draw"))
    (count, fleets), sources = years.catch.shape, structure.sources
    keys = ["sigma_r", *map(theta_name, range(len(sources)))]
    first = []
    for k, curve in enumerate(structure.curves):
        first.append(len(keys) + 1)
        keys += [parameter_name(k, name) for name in PARAMETERS[curve.shape]]
    location = np.array(
        [priors[k].a if priors[k].family == "normal" else np.log(priors[k].a) for k in keys]
    )
    spread = np.array([priors[k].b for k in keys])
    score, cells = median["score"].to_series(), np.argwhere(years.catch > 0)
    center = np.r_[
        1.6 * score["r0"],
        ndtri((median["steepness"].item() - 0.2) / 0.8) * 1.6,
        location + spread * score[keys].to_numpy(),
        np.log(median["index_extra_sd"]),
        np.log(median["recruits"][1:]),
        np.log(median["fleet_f"].to_numpy().T[years.catch > 0]),
    ]
    if fished := design.begins == "depletion":
        center = np.r_[center, 1.6 * score["initial_depletion"], median["initial_innovation"]]
    widest = max(x.counts.shape[1] for x in data.samples)
    counts, readings = (
        np.vstack([np.pad(x, ((0, 0), (0, widest - x.shape[1]))) for x in arrays])
        for arrays in ([x.counts for x in data.samples], [x.reading[:, 0] for x in data.samples])
    )
    sampled, owners = counts.any(1), np.delete(np.arange(data.curve_of.shape[1]), fleets)
    sizes = (
        count,
        len(data.ages),
        len(sources),
        fleets,
        len(owners) - fleets,
        data.curve_of.shape[2],
    )
    sizes += (
        len(first),
        len(structure.periods),
        len(cells),
        sampled.sum(),
        widest,
        len(center),
        len(keys),
    )
    return (
        dict(zip("YALGIKEPCSBDR", sizes, strict=True))
        | {
            "hold": 0,
            "fished": int(fished),
            "first_depletion": priors["initial_depletion"].support if fished else (0.0, 1.0),
            "first_shares": problem.data.first_shares,
            "center": center,
            "root": 0.05 * np.eye(len(center)),
            "m": data.natural_mortality.ravel(),
            "spawning": data.spawning_output.ravel(),
            "spawning_time": design.spawning_time,
            "log_r0": np.log(priors["r0"].support),
            "shapes": [priors["steepness"].a, priors["steepness"].b],
            "location": location,
            "spread": spread,
            "first": first,
            "dome": [int(curve.shape == "dome") for curve in structure.curves],
            "known": np.vstack([data.known_curves[..., 0], data.ages]),  # so that it is never empty
            "curve": data.curve_of[:, owners].argmax(2) + 1,
            "period": np.r_[structure.periods, count] + 1,
            "period_of": np.searchsorted(structure.periods, np.arange(count), "right"),
            "counts_for": np.vstack([data.fleet_weight[0, ..., 0], data.counts_for[0, 1:, :, 0]]),
            "log_catch": np.log(np.maximum(years.catch, 1e-9)),
            "cell": cells + 1,
            "catch_sd": data.catch_sd[0],
            "log_index": years.log_index,
            "noise": years.index_variance,
            "seen": years.index_seen,
            "source": np.repeat(np.arange(len(sources)), [len(x.counts) for x in data.samples])[
                sampled
            ]
            + 1,
            "sample_year": np.concatenate([np.arange(*x.years) for x in sources])[sampled] + 1,
            "gear": [x.owner + (x.time is None) for x in sources],
            "bins": [x.counts.shape[1] for x in data.samples],
            "counts": counts[sampled],
            "reading": readings,
        }
    )


def against_stan(fit: jaxfish.Result) -> dict[str, float]:
    last = fit.posterior.isel(year=-1)
    logged = [np.log(last[name]) for name in ("r0", "ssb", "depletion", "f")]
    ours = np.dstack([logged[0], last["steepness"], last["sigma_r"], *logged[1:]])
    return compare_draws(ours, fit.run["seconds"]["sample"], *stan(STAN, stan_data(fit), WHITEN))


def run(quick: bool) -> dict[str, Any]:
    found: dict[str, Any] = {"comparisons": []}
    for name in STOCKS[:1] if quick else STOCKS:
        fit = jaxfish.ssra(case(f"{name}/with_compositions/ssra.toml"))
        found[name] = fit.run["seconds"] | {"least_ess": fit.summary["ess"].min()}
        found["comparisons"].append(against("stan", partial(against_stan, fit), case=name))
    return found
