"""The simulated data file of the Stock Synthesis example. Plain NumPy, like ``make_examples``."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

YEARS, AGES = np.arange(2001, 2025), np.arange(13)
EDGES, AGE_BINS = np.arange(6, 78, 3), np.arange(1, 11)
M, R0, STEEPNESS, SIGMA_R, Q, DISCARD_MORTALITY = 0.25, np.exp(9), 0.75, 0.5, 0.6, 0.6
_LENGTHS = EDGES + 1.5
_WEIGHT = 1e-5 * _LENGTHS**3


def _logistic(x: np.ndarray, middle: float, width: float) -> np.ndarray:
    return expit(np.log(19) * (x - middle) / width)


def _key(time: float) -> np.ndarray:
    """By sex, age and length. Growth is straight until age 1."""
    age, old = AGES + time, np.array([[60], [54]])
    mean = np.where(age < 1, 6 + 12 * age, old + (18 - old) * np.exp(-0.28 * (age - 1)))
    below = ndtr((EDGES[1:] - mean[..., None]) / (0.1 * mean[..., None]))
    return np.diff(below, prepend=0, append=1)


def simulate(rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    """The text of the data file, and the true SSB and recruits."""
    key, eggs = _key(0.5), _key(0)[0] @ (expit(0.3 * (_LENGTHS - 38)) * _WEIGHT) * (AGES > 0)
    trawl, survey = _logistic(_LENGTHS, 32, 9), _logistic(_LENGTHS, 22, 8)
    line = _logistic(AGES, 4.5, 2)[:, None]
    numbers = np.tile(R0 / 2 * np.exp(-M * AGES) / np.where(AGES == 12, -np.expm1(-M), 1), (2, 1))
    ssb0, truth = numbers[0] @ eggs, []
    rows: dict[str, list[str]] = {x: [] for x in ("catch", "index", "discard", "length", "age")}

    def add(kind: str, *fields: object) -> None:
        rows[kind].append(" ".join(f"{x:.5g}" for x in np.hstack(fields)))

    def counted(size: int, expected: np.ndarray) -> np.ndarray:
        return np.r_[size, rng.multinomial(size, expected.ravel() / expected.sum())]

    for year in YEARS:
        ssb = numbers[0] @ eggs
        curve = 4 * STEEPNESS * R0 * ssb / (ssb0 * (1 - STEEPNESS) + (5 * STEEPNESS - 1) * ssb)
        numbers[:, 0] = curve / 2 * rng.lognormal(-(SIGMA_R**2) / 2, SIGMA_R)
        truth.append((year, ssb, 2 * numbers[0, 0]))
        f = np.interp(year, [2001, 2012, 2018], [0.05, 0.35, 0.15]) * np.array([1, 0.4])
        kept = expit((_LENGTHS - (30 if year < 2015 else 35)) / 2)
        z = M + key @ (f[0] * trawl * (kept + DISCARD_MORTALITY * (1 - kept))) + f[1] * line.T
        present = (numbers * -np.expm1(-z) / z)[..., None] * key
        netted, hooked = f[0] * present * trawl, f[1] * present * line
        seen = (numbers * np.exp(-z / 2))[..., None] * key * survey
        add("catch", year, 1, 1, np.sum(netted * kept * _WEIGHT), 0.01)
        add("catch", year, 1, 2, np.sum(hooked * _WEIGHT), 0.01)
        add("index", year, 7, 3, Q * np.sum(seen * _WEIGHT) * rng.lognormal(0, 0.15), 0.15)
        if year % 2:
            add("length", year, 7, 3, 3, 0, counted(100, seen.sum(1)))
            add("age", year, 7, 2, 3, 0, 1, -1, -1, counted(80, _in_age_bins(hooked)))
        else:
            dropped = np.sum(netted * (1 - kept) * _WEIGHT)
            add("discard", year, 7, 1, dropped * rng.lognormal(0, 0.2), 0.2)
            add("length", year, 7, 1, 3, 2, counted(100, (netted * kept).sum(1)))
            add("age", year, 7, 3, 3, 0, 1, -1, -1, counted(80, _in_age_bins(seen)))
        alive = numbers * np.exp(-z)
        numbers = np.column_stack([np.zeros(2), alive[:, :-2], alive[:, -2:].sum(1)])
    return _text(rows), pd.DataFrame(truth, columns=["year", "ssb", "recruits"])


def _in_age_bins(fish: np.ndarray) -> np.ndarray:
    return np.add.reduceat(fish.sum(2), np.r_[0, AGE_BINS[1:]], 1)


def _text(rows: dict[str, list[str]]) -> str:
    def listed(kind: str) -> str:
        end = "-9999" + " 0" * (len(rows[kind][0].split()) - 1)
        return "\n".join([*rows[kind], f"{end} # end of {kind}"])

    def spaced(x: np.ndarray) -> str:
        return " ".join(map(str, x))

    controls = "\n".join(f"-1 0.0001 0 0 0 0 1 # {{0}} of fleet {k}" for k in (1, 2, 3))
    return f"""#V3.30
# Simulated data. Nothing here describes a real fishery.
{YEARS[0]} {YEARS[-1]} # years
1 12 # seasons
2 1 # subseasons, and the month of spawning
2 # sexes
{AGES[-1]} # oldest age
1 # areas
3 # fleets
1 -1 1 1 0 trawl # fleet 1
1 -1 1 1 0 line # fleet 2
3 1 1 1 0 survey # fleet 3
{listed("catch")}
1 1 0 0 # index of fleet 1
2 1 0 0 # index of fleet 2
3 1 0 0 # index of fleet 3
{listed("index")}
1 # fleets with discards
1 1 -2 # discards of fleet 1
{listed("discard")}
0 # mean sizes
1 # population bins
1 # whether there are lengths
{controls.format("lengths")}
{len(EDGES)}
{spaced(EDGES)}
{listed("length")}
{len(AGE_BINS)}
{spaced(AGE_BINS)}
1 # ageing errors
{spaced(AGES + 0.5)} # mean age read
{spaced(0 * AGES + 0.001)} # SD of age read
{controls.format("ages")}
3 # how the lengths of age samples are named
{listed("age")}
0 # mean sizes at age
0 # environmental variables
0 # size frequencies
0 # tags
0 # morph compositions
0 # selectivity priors
999
"""
