"""An age-structured operating model in plain NumPy, with no code from the package."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfish.inference._sequential import Likelihood


def small_life(first_age=1):
    return pd.DataFrame(
        {
            "age": first_age + np.arange(4),
            "natural_mortality": [0.5, 0.35, 0.3, 0.3],
            "weight": [0.5, 1.2, 2.0, 2.8],
            "maturity": [0.0, 0.5, 1.0, 1.0],
            "selectivity": [0.2, 0.7, 1.0, 1.0],
            "dome": [0.6, 1.0, 0.4, 0.1],
        }
    )


@dataclass
class Truth:
    life: pd.DataFrame = field(default_factory=small_life)
    r0: float = 1000.0
    steepness: float = 0.7
    m_multiplier: float = 1.0
    ricker: bool = False
    spawning_time: float = 0.0
    fleets: tuple = ("selectivity",)
    columns: dict = field(default_factory=dict)

    def column(self, name):
        if name not in self.columns:
            life = self.life if "sex" in self.life else self.life.assign(sex="")
            self.columns[name] = life.pivot(index="sex", columns="age", values=name).to_numpy()
        return self.columns[name]

    def mortality(self, f):
        fishing = np.array([x * self.column(s) for x, s in zip(f, self.fleets, strict=True)])
        return fishing, self.m_multiplier * self.column("natural_mortality") + fishing.sum(0)

    def ssb(self, numbers, z):
        output = self.column("maturity") * self.column("weight")
        return np.sum(numbers * np.exp(-self.spawning_time * z) * output)

    def unfished(self):
        _, z = self.mortality(np.zeros(len(self.fleets)))
        numbers = self.r0 / len(z) * np.exp(z - np.cumsum(z, 1))
        numbers[:, -1] /= 1 - np.exp(-z[:, -1])
        return numbers, self.ssb(numbers, z)

    def curve(self, depletion):
        h = self.steepness
        if self.ricker:
            return self.r0 * depletion * (5 * h) ** (1.25 * (1 - depletion))
        return 0.8 * self.r0 * h * depletion / (0.2 * (1 - h) + (h - 0.2) * depletion)

    def project(self, f, deviations, first_f=None):
        """Fish at ``f`` (year, fleet), after 400 years at ``first_f``. Year 1 has no deviation."""
        numbers, ssb0 = self.unfished()
        lead = 0 if first_f is None else 400
        lag = max(int(self.life["age"].min()), int(self.spawning_time > 0))
        past, rows = [ssb0] * lag, []
        rates = [*[first_f] * lead, *np.reshape(f, (len(f), -1))]
        for now, deviation in zip(rates, [*np.zeros(lead), *deviations, 0], strict=True):
            fishing, z = self.mortality(now)
            past.append(self.ssb(numbers, z))
            catch = (numbers * self.column("weight") * fishing / z * -np.expm1(-z)).sum((1, 2))
            rows.append((numbers, z, catch, past[-1], past[-1] / ssb0, numbers[:, 0].sum()))
            alive = numbers * np.exp(-z)
            numbers = np.column_stack([np.zeros(len(z)), alive[:, :-2], alive[:, -2:].sum(1)])
            parents = past[-lag] if lag else self.ssb(numbers, z)
            numbers[:, 0] = self.curve(parents / ssb0) * np.exp(deviation) / len(z)
        names = "numbers", "z", "catch", "ssb", "depletion", "recruits"
        return dict(zip(names, map(np.array, zip(*rows[lead:], strict=True)), strict=True))


def seen(run, weights, time=0.5):
    return (run["numbers"] * np.exp(-time * run["z"]) * weights).sum((1, 2))


def index_table(years, series, se_log, rng):
    frames = [
        pd.DataFrame({"year": years, "index": name, "value": x / x.mean(), "se_log": se_log})
        for name, x in series.items()
    ]
    table = pd.concat(frames, ignore_index=True)
    return table.assign(value=table["value"] * np.exp(se_log * rng.standard_normal(len(table))))


def small_config(seed=0, se_log=0.2, years=15):
    """A small stock with one index. Every config from here shares one compiled model."""
    rng, truth = np.random.default_rng(seed), Truth()
    run = truth.project(np.linspace(0.1, 0.4, years), 0.3 * rng.standard_normal(years - 1) - 0.045)
    year = 2000 + np.arange(years)
    biomass = seen(run, truth.column("selectivity") * truth.column("weight"))
    return {
        "data": {
            "catch": pd.DataFrame({"year": year, "catch": run["catch"][:, 0]}),
            "life_history": truth.life,
            "indices": index_table(year, {"survey": biomass}, se_log, rng),
        },
        "priors": {
            "r0": {"loguniform": [500, 3000]},
            "steepness": {"uniform": [0.4, 0.95]},
            "sigma_r": {"uniform": [0.2, 0.5]},
        },
        "model": {"index_extra_sd": 0.0},
    }


PHI, SD = 0.8, 0.7


@dataclass(frozen=True)
class Autoregression:
    """x starts at a standard normal, then x' = PHI x + innovation, seen with noise."""

    parameters: int = 1
    lead_in: int = 0
    feature_count: int = 1

    def steps_at_once(self, data):
        return 1

    def observations(self, data):
        return data

    def start(self, data, parameters):
        return parameters[0], jnp.zeros_like(parameters[0])

    def step(self, data, state, innovation, observed):
        state = PHI * state + innovation
        return state, Likelihood(
            jax.scipy.stats.norm.logpdf(observed, state, SD), jnp.zeros_like(state)
        )

    def features(self, data, state):
        return (state.astype(jnp.float32),)
