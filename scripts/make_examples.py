"""Write the simulated tables in configs/examples. The stock is that of Conn (2008), section 3.

Run it as ``python -m scripts.make_examples``.
Plain NumPy, with no code from the package, so that fitting the result is an independent check.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from scripts import at_age_reference, synthesis_example

FOLDER = Path(__file__).parents[1] / "configs" / "examples"
R0, STEEPNESS, SIGMA_R, F, REFERENCE_M = 30e6, 0.4, 0.5, -np.log(0.8), 0.35
YEARS, INDEX_YEARS, SE = np.arange(1968, 2008), 20, 0.05

# The paper lists no M for its simulation: this is its vector for Spanish mackerel.
MORTALITY = np.array([0.50, 0.41, 0.36, 0.33, 0.31, 0.30, 0.29, 0.29, 0.29, 0.28, 0.28])
WEIGHT = np.array([0.60, 1.19, 1.80, 2.34, 2.79, 3.15, 3.42, 3.63, 3.78, 3.89, 3.98])
MATURITY = np.array([[0.0, 0.9] + [1.0] * 9, [0.0] * 11])
SELECTIVITY = np.array([[0.1, 0.7] + [1.0] * 9, [0.1, 0.4] + [1.0] * 9])


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    numbers = np.tile(R0 / 2 * np.exp(MORTALITY - np.cumsum(MORTALITY)), (2, 1))
    numbers[:, -1] /= 1 - np.exp(-MORTALITY[-1])
    ssb0 = np.sum(numbers * MATURITY * WEIGHT)
    z = MORTALITY + F * SELECTIVITY
    rows = []
    for year in YEARS:
        vulnerable = numbers * WEIGHT * SELECTIVITY
        catch = np.sum(vulnerable * F / z * (1 - np.exp(-z)))
        ssb = np.sum(numbers * MATURITY * WEIGHT)
        rows.append((year, catch, np.sum(vulnerable * np.exp(-z / 2)), ssb, ssb / ssb0))
        alive = numbers * np.exp(-z)
        numbers = np.column_stack([np.zeros(2), alive[:, :-2], alive[:, -2:].sum(1)])
        ssb = np.sum(numbers * MATURITY * WEIGHT)
        curve = 4 * STEEPNESS * R0 * ssb / (ssb0 * (1 - STEEPNESS) + (5 * STEEPNESS - 1) * ssb)
        numbers[:, 0] = curve * np.exp(SIGMA_R * rng.standard_normal()) / 2
    return pd.DataFrame(rows, columns=["year", "catch", "vulnerable", "ssb", "depletion"])


def simulate_rates(rng: np.random.Generator, stocks: int = 40, tau: float = 0.2) -> pd.DataFrame:
    years, r_max = rng.integers(10, 31, stocks), rng.choice([0.08, 0.1, 0.12], stocks)
    factor = np.array([rng.lognormal(-(tau**2) / 2, tau, n).mean() for n in years])
    realized = np.expm1(r_max * (1 - (1 - rng.beta(2, 4, stocks)) * factor))
    se = rng.uniform(0.005, 0.02, stocks)
    columns = {"rate": rng.normal(realized, se), "se": se, "years": years, "r_max": r_max}
    names = [f"simulated_{k + 1:02}" for k in range(stocks)]
    return pd.DataFrame({"stock": names, **columns, "tau": tau}).round(4)


def simulate_assessment(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """A stock fished down and then eased, a trawl survey of it, and a fishery's catch rate."""
    years, age = np.arange(1996, 2026), np.arange(1, 9)
    weight = 2e-3 * (1 - np.exp(-0.35 * (age + 0.5))) ** 3
    maturity, selectivity = (1 / (1 + np.exp(-2 * (age - half))) for half in (3.0, 2.5))
    numbers = 5e6 * np.exp(-0.25 * (age - 1)) / np.where(age == 8, 1 - np.exp(-0.25), 1)
    ssb0, rows = numbers @ (maturity * weight), []
    for year, f in zip(
        years, np.interp(years, [1996, 2012, 2018, 2025], [0.03, 0.42, 0.36, 0.2]), strict=True
    ):
        z, depletion = 0.25 + f * selectivity, numbers @ (maturity * weight) / ssb0
        exposed = numbers * weight * selectivity
        rows.append(
            (year, exposed @ (f / z * (1 - np.exp(-z))), exposed @ np.exp(-z / 2), depletion, f)
        )
        alive = numbers * np.exp(-z)
        recruits = 5e6 * 2.8 * depletion / (0.3 + 2.5 * depletion) * rng.lognormal(-0.08, 0.4)
        numbers = np.r_[recruits, alive[:-2], alive[-2:].sum()]
    truth = pd.DataFrame(rows, columns=["year", "catch", "vulnerable", "depletion", "f"])
    strata = pd.DataFrame(
        {"stratum": ["north", "central", "south", "deep"], "area": [9e4, 6e4, 5e4, 1.2e5]}
    )
    shares, tows = np.array([0.4, 0.3, 0.2, 0.1]), []
    for year, biomass in truth.set_index("year")["vulnerable"].loc[2005::2].items():
        for name, density in zip(
            strata["stratum"], 1000 * biomass * shares / strata["area"], strict=True
        ):
            swept, present = rng.uniform(1.5, 2.5, 30), density / (density + 4)
            mean = density / present * swept * rng.lognormal(-0.01, 0.15)
            catch = (rng.random(30) < present) * rng.gamma(1.2, mean / 1.2)
            tows.append(
                pd.DataFrame(
                    {"year": year, "stratum": name, "area_swept": swept, "rockfish": catch}
                )
            )
    rate = truth["vulnerable"] / truth["vulnerable"].mean() * rng.lognormal(0, 0.15, 30)
    life = {"age": age, "natural_mortality": 0.25, "weight": weight, "maturity": maturity}
    return {
        "catch": truth[["year", "catch"]].round(),
        "life_history": pd.DataFrame(life | {"selectivity": selectivity}),
        "indices": pd.DataFrame({"year": years, "index": "longline", "value": rate, "cv": 0.1})[3:],
        "tows": pd.concat(tows).round(2),
        "strata": strata,
        "simulated_truth": truth[["year", "depletion", "f"]],
    }


def write_catch_at_age() -> None:
    _, stock, config = at_age_reference.replicate(0)
    truth = {name: stock[name] for name in ("ssb", "depletion", "f", "recruits")}
    tables = config["data"] | {
        "simulated_truth": pd.DataFrame({"year": at_age_reference.YEARS} | truth)
    }
    for name, table in tables.items():
        table.to_csv(FOLDER / "catch_at_age" / f"{name}.csv", index=False, float_format="%.8g")


def write_predators(rng: np.random.Generator) -> None:
    """One sex of eight ages, whose M is 0.25 times exp(0.5 predators)."""
    age, years, r0, h, sigma_r = np.arange(1, 9), np.arange(1996, 2026), 8e6, 0.75, 0.45
    weight = 2e-3 * (1 - np.exp(-0.35 * age)) ** 3
    maturity, fished, surveyed = (
        1 / (1 + 19 ** ((a - age) / (b - a))) for a, b in ((3, 5), (3, 4.5), (1.5, 3))
    )
    predators = (np.linspace(0, 0.7, len(years)) + 0.45 * np.sin((years - 1996) / 2.5)).round(2)
    numbers = r0 * np.exp(-0.25 * (age - 1))
    numbers[-1] /= -np.expm1(-0.25)
    ssb0 = ssb = numbers @ (maturity * weight)
    survivors, rows = numbers * np.exp(-0.25), []
    for year, pressure in zip(years, predators, strict=True):
        curve = 4 * h * r0 * ssb / (ssb0 * (1 - h) + (5 * h - 1) * ssb)
        numbers = np.r_[curve * rng.lognormal(-(sigma_r**2) / 2, sigma_r), survivors[:-1]]
        numbers[-1] += survivors[-1]
        m, f = 0.25 * np.exp(0.5 * pressure), np.interp(year, [1996, 2012, 2025], [0.05, 0.3, 0.15])
        z, ssb = m + f * fished, numbers @ (maturity * weight)
        catch = numbers * f * fished / z * -np.expm1(-z) @ weight
        row = {"year": year, "catch": catch, "predators": pressure, "ssb": ssb, "m": m}
        if year >= 2000:
            row["survey"] = 0.001 * numbers @ (surveyed * weight) * rng.lognormal(0, 0.15)
            fish = rng.multinomial(60, numbers * surveyed / (numbers @ surveyed))
            row |= {f"age_{a}": n for a, n in zip(age, fish, strict=True)}
        survivors, rows = numbers * np.exp(-z), [*rows, row]
    table, folder = pd.DataFrame(rows), FOLDER / "predators"
    table.drop(columns=["ssb", "m"]).to_csv(folder / "data.csv", index=False, float_format="%.5g")
    table[["year", "ssb", "m"]].to_csv(
        folder / "simulated_truth.csv", index=False, float_format="%.5g"
    )


def main() -> None:
    text, truth = synthesis_example.simulate(np.random.default_rng(330))
    (FOLDER / "stock_synthesis" / "data.ss").write_text(text)
    truth.to_csv(
        FOLDER / "stock_synthesis" / "simulated_truth.csv", index=False, float_format="%.6g"
    )
    write_predators(np.random.default_rng(1))
    write_catch_at_age()
    for name, table in simulate_assessment(np.random.default_rng(2025)).items():
        table.to_csv(FOLDER / "assessment" / f"{name}.csv", index=False, float_format="%.6g")
    for name in ("catch.csv", "life_history.csv"):
        shutil.copy(FOLDER / "assessment" / name, FOLDER / "strategies")
    rates = simulate_rates(np.random.default_rng(2010))
    rates.to_csv(FOLDER / "simulated_rates" / "rates.csv", index=False)
    truth = simulate(np.random.default_rng(2008))
    gradients = truth["vulnerable"].shift(-1) / truth["vulnerable"]
    tables = {
        "catch": truth[["year", "catch"]],
        "gradients": pd.DataFrame({"year": YEARS, "lambda": gradients, "se": SE})[-INDEX_YEARS:-1],
        "mortality": pd.DataFrame({"year": YEARS, "z": F + REFERENCE_M, "se": SE}),
        "simulated_truth": truth[["year", "ssb", "depletion"]].assign(f=F),
        "life_history": pd.DataFrame(
            {
                "age": np.tile(np.arange(11), 2),
                "sex": np.repeat(["female", "male"], 11),
                "natural_mortality": np.tile(MORTALITY, 2),
                "weight": np.tile(WEIGHT, 2),
                "maturity": MATURITY.ravel(),
                "selectivity": SELECTIVITY.ravel(),
            }
        ),
    }
    for name, table in tables.items():
        table.to_csv(FOLDER / "simulated_stock" / f"{name}.csv", index=False, float_format="%.8g")


if __name__ == "__main__":
    main()
