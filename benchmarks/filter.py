"""The bootstrap filter against C, Numba and NumPy: float64, 200,000 particles, resampled yearly."""

import ctypes
import math
import multiprocessing
import os
import shutil
import struct
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import logsumexp

from benchmarks import filter_peers
from benchmarks.common import SIMULATED, Skipped, against, case, require_agreement, timed
from jaxfish._methods.ssra.filter_run import plan_islands
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import Problem, build_problem
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._runtime.helpers import cores
from jaxfish.inference._bootstrap import bootstrap_filter

PARTICLES = 200_000
_CASES = {"vermilion_snapper": "vermilion_snapper/ssra.toml"}
_C_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -funroll-loops -ffast-math -fopenmp"


def problem_of(config: Any) -> Problem:
    return build_problem(read_inputs(config, Findings()))


def time_filter(problem: Problem, particles: int, repeats: int = 3) -> dict[str, Any]:
    engine = Engine()
    islands, shape = plan_islands(engine, problem, particles)
    _, compiling = timed(
        lambda: engine.compile(bootstrap_filter, engine.key(), problem.data, **shape)
    )

    def island(k: int) -> Any:
        return engine.call(bootstrap_filter, engine.key(k), problem.data, **shape)

    runs, seconds = timed(lambda: engine.map(island, range(islands)), repeats)
    r0 = problem.priors["r0"].at_score(np.concatenate([run.parameters[0] for run in runs]))
    shares = np.concatenate([np.unique(run.founders, return_counts=True)[1] for run in runs]) / len(
        r0
    )
    return {
        "compile_seconds": compiling,
        "warm_seconds": seconds,
        "ns_per_particle_year": 1e9 * seconds / particles / len(problem.years),
        "answer": [
            logsumexp([run.log_evidence[-1] for run in runs]) - math.log(islands),
            r0.mean(),
        ],
        "error": (np.sqrt(np.sum(shares**2)) * np.array([1, r0.std()])).tolist(),
    }


def plain_stock(problem: Problem) -> filter_peers.Stock:
    model, data, years = problem.model, problem.data, problem.data.years
    assert model.first_age <= 1 and model.free == ("r0", "steepness", "sigma_r")
    m, weight, output, (selectivity,) = data.biology[:4]
    groups = model.classes.groups
    leaders = [group[0] for group in groups]
    group_of = np.array([next(g for g, x in enumerate(groups) if c in x) for c in range(m.size)])
    unfished = np.exp(m - m.cumsum(0)) / m.shape[1]
    unfished[-1] /= 1 - np.exp(-m[-1])
    extra = np.array([data.fixed[f"extra_sd_{i}"] for i in range(len(model.index_abundances))])
    columns = years.catch, years.f_low, years.f_high, years.gradient, years.gradient_precision
    return filter_peers.Stock(
        filter_peers.Life(
            m.flat[leaders], selectivity.flat[leaders], group_of, (weight * selectivity).ravel()
        ),
        output.ravel(),
        unfished.ravel(),
        np.column_stack([*columns, years.z - data.reference_m, years.z_precision]),
        years.log_index,
        years.index_seen / (years.index_variance + extra**2),
        m.shape[1],
        model.first_age,
        float(data.bias_correction),
    )


def in_python(peer: str, stock: filter_peers.Stock, draws: np.ndarray) -> tuple[Any, float]:
    """In processes, which the interpreter's lock cannot hold up. The first run compiles."""
    if peer == "numba" and not find_spec("numba"):
        raise Skipped("numba is not installed")
    one, seeds = partial(filter_peers.one_filter, peer, stock), range(len(draws))
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"),
        ProcessPoolExecutor(len(draws), multiprocessing.get_context("spawn")) as pool,
    ):
        list(pool.map(one, draws, seeds))
        return timed(lambda: list(pool.map(one, draws, seeds)), 3)


def in_c(stock: filter_peers.Stock, draws: np.ndarray) -> tuple[Any, float]:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "peer.so"), Path(__file__).with_name("filter_peer.c")
        command = ["gcc", *_C_FLAGS.split(), "-shared", "-fPIC", source, "-o", library, "-lm"]
        if not shutil.which("gcc") or subprocess.run(command).returncode:
            raise Skipped("gcc is not installed, or cannot build the peer")
        filters = ctypes.CDLL(str(library)).filters
    arrays = [np.ascontiguousarray(x, float) for x in (*stock.life, *stock[1:6])]
    sizes = len(stock.life.m), len(stock.output), stock.sexes, *stock.precision.shape, *stock[-2:]
    record = struct.pack("9P7d", *(x.ctypes.data for x in arrays), *sizes)
    answers, (count, _, size) = np.zeros((len(draws), 2)), draws.shape
    call = partial(filters, record, count, size, draws.ctypes, answers.ctypes)
    return answers, timed(call, 3)[1]


def run(quick: bool) -> dict[str, Any]:
    ours: dict[str, Any] = {}

    def compare(name: str, peer: str) -> dict[str, Any]:
        problem = problem_of(SIMULATED if name == "simulated" else case(_CASES[name]))
        own = ours[name] = ours.get(name) or time_filter(problem, PARTICLES)
        scores = np.random.default_rng(1).normal(size=(3, cores(), PARTICLES // cores() // 64 * 64))
        priors = (problem.priors[name] for name in problem.model.free)
        draws = np.stack([prior.at_score(x) for prior, x in zip(priors, scores, strict=True)], 1)
        timing = in_c if peer == "c" else partial(in_python, peer)
        answers, seconds = timing(plain_stock(problem), draws)
        evidence, r0 = np.transpose(answers)
        answer = logsumexp(evidence) - math.log(len(r0)), r0.mean()
        require_agreement(own["answer"], answer, math.sqrt(2) * np.array(own["error"]))
        return {"speedup": seconds / own["warm_seconds"], "peer_seconds": seconds, "cores": cores()}

    comparisons = [
        against(peer, partial(compare, name, peer), case=name)
        for name in ("simulated", *_CASES)
        for peer in ("c", "numba", "numpy")
    ]
    return {"comparisons": comparisons, **ours}
