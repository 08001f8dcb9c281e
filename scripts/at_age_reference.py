"""A small catch-at-age stock in plain NumPy and SciPy, with no code from the package.

It simulates the example and the calibration's data, and gives an independent log density.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

YEARS, AGES, EDGES = np.arange(2006, 2026), np.arange(1, 9), np.arange(10.0, 70, 5)
BLOCK, SPAWNING_TIME, SURVEY_TIME, CATCH_CV, SE_LOG, TRIPS = 2016, 0.25, 0.4, 0.1, 0.15, 40
FLEETS = "trawl", "hook"  # whose catch is in numbers
# Each source's years, and the last age that it tells apart.
SAMPLED = {"trawl ages": YEARS[4:], "survey ages": YEARS[8::2], "hook lengths": YEARS[6::3]}
LAST_AGE = {"trawl": 8, "survey": 6}

LENGTH = 70 * (1 - np.exp(-0.25 * (AGES + 0.5)))
LIFE = pd.DataFrame(
    {
        "age": AGES,
        "natural_mortality": (0.2 + 0.2 / AGES).round(3),
        "weight": (1e-8 * LENGTH**3).round(6),
        "maturity": special.expit(1.5 * (AGES - 3)).round(3),
        "landed_weight": (1e-8 * (LENGTH + 2) ** 3).round(6),
        "length": LENGTH.round(1),
        "length_sd": (0.1 * LENGTH).round(2),
    }
)
CATCH = pd.DataFrame(
    {
        "year": YEARS,
        "trawl": np.interp(YEARS, [2006, 2014, 2025], [120, 260, 150]).round(),
        "hook": np.interp(YEARS, [2006, 2008, 2009, 2025], [0, 0, 20_000, 45_000]).round(),
    }
)
AGEING_SD = 0.2 + 0.06 * AGES

PRIORS: dict[str, Any] = {
    "r0": {"lognormal": [1.2e6, 0.3]},
    "steepness": {"uniform": [0.6, 0.95]},
    "sigma_r": {"lognormal": [0.45, 0.25]},
    "initial_depletion": {"uniform": [0.5, 0.9]},
    "composition_theta": {"lognormal": [1.5, 0.6]},
}
EXTRA_SD = {"uniform": [0, 0.2]}
RISE = {"at_50": {"normal": [2.5, 0.6]}, "width": {"lognormal": [1.5, 0.3]}}
FALL = {"plateau": {"lognormal": [3, 0.3]}, "fall_width": {"lognormal": [3, 0.3]}}
BLOCKS = "trawl 2006-2015", "trawl 2016-2025", "hook", "survey"

Values = dict[str, Any]


def priors() -> dict[str, Any]:
    """SciPy's distribution of each parameter, under the name that jaxfish gives it."""
    stated = {name: prior for name, prior in PRIORS.items() if name != "composition_theta"}
    stated |= {f"index_extra_sd[{name}]": EXTRA_SD for name in ("cpue", "survey")}
    stated |= {f"selectivity_{k}[{block}]": x for block in BLOCKS for k, x in RISE.items()}
    stated |= {f"selectivity_{k}[hook]": x for k, x in FALL.items()}
    stated |= {f"composition_theta[{source}]": PRIORS["composition_theta"] for source in SAMPLED}
    families = {
        "uniform": lambda a, b: stats.uniform(a, b - a),
        "normal": stats.norm,
        "lognormal": lambda a, b: stats.lognorm(b, scale=a),
    }
    return {name: families[k](*pair) for name, prior in stated.items() for k, pair in prior.items()}


def draw(rng: np.random.Generator) -> Values:
    """From the prior."""
    shapes = {"innovation": len(YEARS) - 1, "initial_innovation": 7, "catch_error": (len(YEARS), 2)}
    values = {name: prior.rvs(random_state=rng) for name, prior in priors().items()}
    return values | {name: rng.standard_normal(shape) for name, shape in shapes.items()}


def selectivity(values: Values, block: str) -> np.ndarray:
    def own(name: str) -> float:
        return values[f"selectivity_{name}[{block}]"]

    curve = 1 / (1 + 19.0 ** ((own("at_50") - AGES) / own("width")))
    if block == "hook":
        curve /= 1 + 19.0 ** ((AGES - own("at_50") - own("plateau")) / own("fall_width"))
    return curve / curve.max()


def run(values: Values) -> dict[str, np.ndarray] | None:
    """Arrays by year, or None if the stock cannot supply the catch."""
    m, weight = LIFE["natural_mortality"].to_numpy(), LIFE["weight"].to_numpy()
    output, counted = (
        weight * LIFE["maturity"].to_numpy(),
        np.stack([LIFE["landed_weight"], 1 + 0 * m]),
    )
    r0, h, sigma = values["r0"], values["steepness"], values["sigma_r"]

    def per_recruit(z: np.ndarray) -> tuple[np.ndarray, float]:
        alive = np.exp(z - np.cumsum(z))
        alive[-1] /= 1 - math.exp(-z[-1])
        return alive, float(alive * np.exp(-SPAWNING_TIME * z) @ output)

    def curve(ssb: float) -> float:
        return 0.8 * r0 * h * ssb / (0.2 * ssb0 * (1 - h) + (h - 0.2) * ssb)

    ssb0, first = r0 * per_recruit(m)[1], selectivity(values, BLOCKS[0])
    parents = values["initial_depletion"] * ssb0
    f = optimize.brentq(
        lambda f: curve(parents) * per_recruit(m + f * first)[1] - parents, 0, 3, xtol=1e-14
    )
    numbers = curve(parents) * per_recruit(m + f * first)[0]
    numbers[:-1] *= np.exp(sigma * values["initial_innovation"] - sigma**2 / 2)
    taken = CATCH[list(FLEETS)].to_numpy() * np.exp(
        math.sqrt(math.log(1 + CATCH_CV**2)) * values["catch_error"]
    )
    rows = []
    for year, catch, innovation in zip(YEARS, taken, [*values["innovation"], 0], strict=True):
        selected = np.stack([selectivity(values, x) for x in (BLOCKS[int(year >= BLOCK)], "hook")])
        f = np.zeros(2)
        for _ in range(2000):  # this rises to the root
            z = m + f @ selected
            before, f = f, catch / ((selected * counted) @ (numbers * -np.expm1(-z) / z))
            if f.sum() > 3:
                return None
            if np.abs(f - before).max() < 1e-15:
                break
        z = m + f @ selected
        ssb = numbers * np.exp(-SPAWNING_TIME * z) @ output
        caught = selected * numbers * -np.expm1(-z) / z
        surveyed = selectivity(values, "survey") * numbers * np.exp(-SURVEY_TIME * z)
        cpue = selected[0] * counted[0] @ (numbers * np.exp(-z / 2))
        rows.append((ssb, ssb / ssb0, f.sum(), f, numbers[0], *caught, surveyed, cpue))
        alive, recruits = (
            numbers * np.exp(-z),
            curve(ssb) * math.exp(sigma * innovation - sigma**2 / 2),
        )
        numbers = np.r_[recruits, alive[:-2], alive[-2:].sum()]
    names = "ssb", "depletion", "f", "fleet_f", "recruits", *FLEETS, "survey", "cpue"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def shares(stock: dict[str, np.ndarray], source: str) -> tuple[np.ndarray, np.ndarray]:
    """A source's bins, and its expected shares in each of its years."""
    name, kind = source.split()
    bins = EDGES if kind == "lengths" else AGES[: LAST_AGE[name]]
    law = (
        stats.norm(LIFE[["length"]], LIFE[["length_sd"]])
        if kind == "lengths"
        else stats.norm(AGES[:, None] + 0.5, AGEING_SD[:, None])
    )
    found = stock[name][SAMPLED[source] - YEARS[0]] @ np.diff(
        law.cdf(np.r_[-np.inf, bins[1:], np.inf])
    )
    found = found / found.sum(1, keepdims=True) + 1e-4
    return bins, found / found.sum(1, keepdims=True)


def indices(stock: dict[str, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {
        "cpue": (YEARS[:14], stock["cpue"][:14]),
        "survey": (YEARS[8:], stock["survey"][8:].sum(1)),
    }


def simulate(rng: np.random.Generator, values: Values, stock: dict[str, np.ndarray]) -> Values:
    """A config, with its tables."""
    series, samples = [], {"age": [], "length": []}
    for name, (years, abundance) in indices(stock).items():
        sd = math.hypot(SE_LOG, values[f"index_extra_sd[{name}]"])
        value = abundance / abundance.mean() * rng.lognormal(0, sd, len(years))
        series.append(
            pd.DataFrame({"year": years, "index": name, "value": value, "se_log": SE_LOG})
        )
    for source, years in SAMPLED.items():
        (name, kind), (bins, expected) = source[:-1].split(), shares(stock, source)
        for year, p in zip(years, expected, strict=True):
            counts = rng.multinomial(
                TRIPS, rng.dirichlet(values[f"composition_theta[{source}]"] * TRIPS * p)
            )
            sample = {
                "year": year,
                "source": name,
                kind: bins,
                "value": counts,
                "sample_size": TRIPS,
            }
            samples[kind].append(pd.DataFrame(sample))
    tables = {
        f"{kind}_compositions": pd.concat(own, ignore_index=True) for kind, own in samples.items()
    }
    tables |= {
        "indices": pd.concat(series, ignore_index=True),
        "ageing_error": pd.DataFrame({"age": AGES, "sd": AGEING_SD}),
    }
    return {
        "data": {"catch": CATCH.copy(), "life_history": LIFE.copy(), **tables},
        "priors": dict(PRIORS),
        "model": {"spawning_time": SPAWNING_TIME, "catch_cv": CATCH_CV, "index_extra_sd": EXTRA_SD},
        "fleets": {
            "trawl": {
                "weight": "landed_weight",
                "selectivity": {"shape": "logistic", "blocks": [BLOCK], **RISE},
            },
            "hook": {"units": "numbers", "selectivity": {"shape": "dome", **RISE, **FALL}},
        },
        "indices": {
            "cpue": {"selectivity": "trawl"},
            "survey": {
                "selectivity": {"shape": "logistic", **RISE},
                "units": "numbers",
                "time": SURVEY_TIME,
            },
        },
    }


def replicate(seed: int) -> tuple[Values, dict[str, np.ndarray], Values]:
    """A truth from the prior that can supply the catch, its stock, and a config with its data."""
    rng = np.random.default_rng(seed)
    while (stock := run(values := draw(rng))) is None:
        pass
    return values, stock, simulate(rng, values, stock)


def log_density(values: Values, config: Values) -> float:
    """Of prior and data, with each log catchability integrated out numerically."""
    stock, data = run(values), config["data"]
    assert stock is not None
    terms = [prior.logpdf(values[name]) for name, prior in priors().items()]
    terms += [
        stats.norm.logpdf(values[x]).sum()
        for x in ("innovation", "initial_innovation", "catch_error")
    ]
    for name, (_, abundance) in indices(stock).items():
        observed = data["indices"]["value"][data["indices"]["index"] == name].to_numpy()
        log_q = np.log(observed / abundance).mean() + np.linspace(-2, 2, 801)
        law = stats.lognorm(
            math.hypot(SE_LOG, values[f"index_extra_sd[{name}]"]),
            scale=np.outer(np.exp(log_q), abundance),
        )
        terms.append(special.logsumexp(law.logpdf(observed).sum(1)) + math.log(4 / 800))
    for source in SAMPLED:
        (name, kind), expected = source[:-1].split(), shares(stock, source)[1]
        table = data[f"{kind}_compositions"]
        counts = table["value"][table["source"] == name].to_numpy().reshape(expected.shape)
        alpha = values[f"composition_theta[{source}]"] * TRIPS * expected
        terms.append(stats.dirichlet_multinomial.logpmf(counts, alpha, TRIPS).sum())
    return float(np.sum(terms))
