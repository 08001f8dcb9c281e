"""Writes the simulated ICES stock of ``configs/examples/ices``, in NumPy alone.

Usage: python -m scripts.ices_example [FOLDER [YEARS]]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLE = Path(__file__).parents[1] / "configs" / "examples" / "ices"
AGES, LAST_YEAR = np.arange(1, 7), 2025
TITLE = "Simulated stock"
CONFIG = """# A simulated stock. Every key that is left out has SAM's default.

$keyVarObs
0 1 1 1 1 1
2 2 2 2 2 -1
-1 3 3 3 -1 -1
4 -1 -1 -1 -1 -1

$obsCorStruct
"ID" "AR" "ID" "ID"

$keyCorObs
NA NA NA NA NA
0 0 0 0 -1
-1 NA NA -1 -1
-1 -1 -1 -1 -1

$fbarRange
2 4
"""


def correlated(rng: np.random.Generator, rho: float, shape: tuple[int, int]) -> np.ndarray:
    apart = abs(np.subtract.outer(*[np.arange(shape[1])] * 2))
    return rng.normal(size=shape) @ np.linalg.cholesky(rho**apart).T


def write(folder: Path, count: int = 35) -> None:
    """The catches end a year before the first survey does. F and recruits revert to their means."""
    rng, years = np.random.default_rng(2), np.arange(LAST_YEAR - count + 1, LAST_YEAR + 1)
    weight = 4 * (1 - np.exp(-0.3 * AGES)) ** 3 * np.exp(rng.normal(0, 0.04, (count, 6)))
    maturity, mortality = np.array([0, 0.2, 0.7, 0.95, 1, 1]), np.array([0.5, 0.3, *[0.2] * 4])
    usual, steps = np.log([0.06, 0.25, 0.42, 0.5, 0.5]), 0.14 * correlated(rng, 0.8, (count, 5))
    log_f, numbers = (
        np.tile(usual, (count, 1)),
        np.tile(1e5 * np.exp(-0.6 * AGES + 0.6), (count, 1)),
    )
    for t in range(1, count):
        log_f[t] = usual + 0.93 * (log_f[t - 1] - usual) + steps[t]
        left = numbers[t - 1] * np.exp(-mortality - np.exp(log_f[t - 1, AGES.clip(max=5) - 1]))
        born = 1e5 * (numbers[t - 1, 0] / 1e5) ** 0.5
        numbers[t] = [born, *left[:-2], left[-2:].sum()] * np.exp(
            rng.normal(0, [0.45, *[0.12] * 5])
        )
    f = np.exp(log_f[:, AGES.clip(max=5) - 1])
    z = f + mortality
    ssb = np.sum(numbers * np.exp(-0.2 * z) * maturity * weight, 1)
    catch = numbers * f / z * -np.expm1(-z) * np.exp(rng.normal(0, [0.35, *[0.12] * 5], (count, 6)))
    spring = (numbers * np.exp(-0.15 * z))[:, :5] * [0.002, 0.005, 0.008, 0.008, 0.008]
    spring *= np.exp(0.3 * correlated(rng, 0.5, (count, 5)))
    autumn = (numbers * np.exp(-0.8 * z))[:, 1:4] * 0.02 * np.exp(rng.normal(0, 0.3, (count, 3)))
    eggs = 0.001 * ssb[:, None] * np.exp(rng.normal(0, 0.2, (count, 1)))
    catch[3, 0], spring[-6, 2], spring[-9], eggs[-4] = 0, -1, -1, -1

    def lines(rows: np.ndarray) -> list[str]:
        return [" ".join(f"{x:.5g}" for x in row) for row in np.atleast_2d(rows)]

    folder.mkdir(parents=True, exist_ok=True)
    tables = {"cn": (2, 1, catch[:-1]), "cw": (3, 1, 1.1 * weight[:-1]), "sw": (4, 1, weight)}
    tables |= {
        "nm": (5, 2, mortality),
        "mo": (6, 2, maturity),
        "pf": (7, 3, 0.2),
        "pm": (8, 3, 0.2),
    }
    for name, (code, form, rows) in tables.items():
        head = [TITLE, f"1 {code}", f"{years[0]} {LAST_YEAR - (code < 4)}", "1 6", str(form)]
        (folder / f"{name}.dat").write_text("\n".join([*head, *lines(rows), ""]))
    text = [TITLE, "103"]
    for name, rows, late, times, ages in (
        ("Spring trawl", spring[5:], 0, "0.1 0.2", "1 5"),
        ("Autumn trawl", autumn[10:-1], 1, "0.75 0.85", "2 4"),
        ("Eggs", eggs[10:-1], 1, "0.2 0.2", "-1 -1"),
    ):
        span = f"{LAST_YEAR - late - len(rows) + 1} {LAST_YEAR - late}"
        text += [name, span, f"1 1 {times}", ages, *lines(np.c_[np.ones(len(rows)), rows])]
    (folder / "survey.dat").write_text("\n".join([*text, ""]))
    (folder / "model.cfg").write_text(CONFIG)
    truth = {"year": years, "ssb": ssb, "f": f[:, 1:4].mean(1), "recruits": numbers[:, 0]}
    pd.DataFrame(truth).to_csv(folder / "simulated_truth.csv", index=False, float_format="%.5g")


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else EXAMPLE, *map(int, sys.argv[2:]))
