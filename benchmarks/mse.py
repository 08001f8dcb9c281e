"""Strategy evaluation: five rules against a NumPy loop, and refits against fits made one by one."""

import json
import multiprocessing
import os
import tempfile
import tomllib
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import jaxfish
from benchmarks.common import EXAMPLES, SIMULATED, require_agreement, run_jaxfish, timed
from jaxfish._runtime.helpers import cores
from scripts import mse_reference, mse_refits

FUTURES, YEARS = 10_000, 50
RULES = {
    "constant_catch": {"catch": 600.0},
    "constant_f": {"f_multiplier": 0.75},
    "index_slope": {"gain": 1.0},
    "index_target": {"catch": 600.0, "target": 1.3},
    "hockey_stick": {"f_multiplier": 0.75, "interval": 3},
}
PROCEDURES = {rule: {"rule": rule, **keys} for rule, keys in RULES.items()}
REFITS = {"years": 30, "procedures": {"refit": {"rule": "refit", "interval": 3, "method": "mode"}}}


def in_numpy(draws: mse_reference.Fitted, block: int, seed: int) -> dict[str, np.ndarray]:
    """One core's share: by rule and future, the mean catch. It finds our metrics and bands too."""
    rng, count = np.random.default_rng(seed), FUTURES // cores()
    which, pieces = rng.integers(len(draws.draws["r0"]), size=count), []
    for some in np.array_split(which, max(count // block, 1)):
        stock, streams = mse_reference.Stock(draws, some), {}

        def noise(name: str, rows: int, streams: Any = streams, size: int = len(some)) -> Any:
            if name not in streams:
                streams[name] = rng.standard_normal((rows, size))
            return streams[name]

        paths = {
            k: mse_reference.futures(stock, x, YEARS, noise, {}) for k, x in PROCEDURES.items()
        }
        pieces.append({k: x | mse_reference.metrics(stock, x) for k, x in paths.items()})
        for own in pieces[-1].values():
            own["depletion"], own["status"] = (
                own["ssb"] / stock.draw[x] for x in ("ssb0", "ssb_msy")
            )
            own["pressure"] = own["f"] / stock.draw["f_msy"]
    for rule in PROCEDURES:
        for name in (name for name, x in pieces[0][rule].items() if x.ndim == 2):
            np.hstack([piece[rule][name] for piece in pieces]).sort()
    return {rule: np.hstack([piece[rule]["mean_catch"] for piece in pieces]) for rule in PROCEDURES}


def commands(fit: Any, config: dict[str, Any], replicates: int) -> dict[str, Any]:
    """The whole command, with an empty cache and then again."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"), report=False)
        lines = ['fit = "fit"', f"years = {config['years']}", f"replicates = {replicates}"]
        for name, keys in config["procedures"].items():
            lines += [f"procedures.{name}.{k} = {json.dumps(x)}" for k, x in keys.items()]
        (path := Path(folder, "mse.toml")).write_text("\n".join(lines))
        return {x: run_jaxfish("mse", path, cache=Path(folder, "cache")) for x in ("cold", "warm")}


def without_refits() -> dict[str, Any]:
    folder = EXAMPLES / "assessment"
    content = tomllib.loads((folder / "assess.toml").read_text())
    data = {role: folder / name for role, name in content["data"].items()}
    fit = jaxfish.ssra({"data": data, "priors": content["priors"]})
    config = {"fit": fit, "years": YEARS, "procedures": PROCEDURES}
    jaxfish.mse(config, replicates=FUTURES)
    result, seconds = timed(lambda: jaxfish.mse(config, replicates=FUTURES), 5)
    with (
        mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"),
        multiprocessing.get_context("spawn").Pool(cores()) as pool,
    ):
        draws = mse_reference.fitted(fit)
        shares = [partial(in_numpy, draws, x) for x in (500, 1000, 2500, 5000)]
        runs = [timed(partial(pool.map, share, range(cores()), 1), 5) for share in shares]
    theirs, peer_seconds = min(runs, key=lambda pair: pair[1])
    ours = result.tables["performance"].query("metric == 'mean_catch'")
    means = [np.mean([x[name] for x in theirs]) for name in ours["procedure"]]
    # A constant catch that all of our futures supply has no spread, but a rare one may not.
    errors = np.hypot(2**0.5 * ours["mc_error"], ours["value"] / FUTURES)
    require_agreement(ours["value"], means, errors)
    return {
        "case": "10,000 futures, 50 years, 5 rules",
        "peer": "NumPy, a process on each core",
        "speedup": peer_seconds / seconds,
        "seconds": seconds,
        "peer_seconds": peer_seconds,
        **commands(fit, config, FUTURES),
    }


def with_refits(futures: int) -> list[dict[str, Any]]:
    fit = jaxfish.ssra(SIMULATED)
    config = REFITS | {"fit": fit}
    jaxfish.mse(config, replicates=8)
    result, seconds = timed(lambda: jaxfish.mse(config, replicates=futures))
    each = seconds / futures / 10
    with mock.patch("jaxfish._workflows.closed_loop.trials._CPU_REFITS", 1):
        jaxfish.mse(config, replicates=8)
        _, singly = timed(lambda: jaxfish.mse(config, replicates=futures))
    # The third, sixth and ninth fits of one future. Each length of series compiles once, untimed.
    some = mse_refits.recorded(SIMULATED, config, 2)[::4][2:9:3]
    peer = []
    for one in some:
        require_agreement(one.depletion, mse_refits.by_ssra(one.config)[0], 0.002 * one.depletion)
        peer.append(timed(lambda one=one: jaxfish.ssra(one.config, method="mode"), 3)[1])
    scores = result.tables["performance"].set_index("metric")["value"]
    shared = {"case": f"{futures} futures, 10 refits each", "seconds": seconds}
    return [
        shared
        | {"peer": "ssra --method mode, one by one", "speedup": np.mean(peer) / each}
        | {"failed_refits": scores["failed_decisions"] * futures, **commands(fit, config, futures)},
        shared | {"peer": "the same warm starts, one by one", "speedup": singly / seconds},
    ]


def run(quick: bool) -> dict[str, Any]:
    return {"comparisons": [without_refits(), *with_refits(24 if quick else 200)]}
