"""Running JAGS and Stan, with one chain on each core. Their model compilation is not timed."""

import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Skipped, require_r_package, timed
from jaxfish._runtime.helpers import cores

_RSTAN = """
suppressMessages(library(rstan))
if (!dir.exists(rstan_options("boost_lib"))) rstan_options(boost_lib = "/usr/include")
model <- stan_model("{source}", auto_write = TRUE)
data <- read_rdump("data.R")
{setup}
seconds <- system.time(fit <- sampling(model, data, chains = {chains},
  cores = {chains}, {options}, seed = 1, refresh = 0, init = {start}, init_r = 0.5))[["elapsed"]]
writeBin(c(seconds, extract(fit, "watched", permuted = FALSE)), "draws.bin")
"""
_PLAIN = "warmup = 500, iter = 1500"
_WHITENED = 'warmup = 150, iter = 1150, control = list(metric = "unit_e")'


def _dump(data: dict[str, Any]) -> str:
    def value(x: np.ndarray) -> str:
        cells = ", ".join(map(repr, x.ravel("F").tolist()))
        return (
            f"structure(c({cells}), .Dim = c{x.shape})"
            if x.ndim > 1
            else f"c({cells})"
            if x.ndim
            else cells
        )

    return "".join(f'"{name}" <- {value(np.asarray(x))}\n' for name, x in data.items())


def jags(
    model: str, data: dict[str, Any], starts: dict[str, Any], burn_in: int, draws: int, glm: bool
) -> tuple[np.ndarray, float]:
    """Draws of the node ``watched``, of shape (chain, draw, element), and the seconds taken."""
    if not shutil.which("jags"):
        raise Skipped("jags is not installed")
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        folder = Path(name)
        (folder / "model.bug").write_text(model)
        (folder / "data.R").write_text(_dump(data))

        def chain(k: int, steps: str) -> None:
            seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {k + 1}\n'
            (folder / f"start{k}.R").write_text(_dump(starts) + seed)
            setup = 'model in "model.bug"\ndata in "data.R"\ncompile\n'
            setup += f'parameters in "start{k}.R"\ninitialize\n'
            (folder / f"run{k}").write_text("load glm\n" * glm + setup + steps.format(k=k))
            subprocess.run(["jags", f"run{k}"], cwd=folder, check=True, capture_output=True)

        def run(steps: str) -> float:
            return timed(lambda: list(pool.map(lambda k: chain(k, steps), range(cores()))))[1]

        sampling = f"adapt {burn_in}\nmonitor watched\nupdate {draws}\n"
        seconds = run(sampling + 'coda *, stem("out{k}")\n') - run("")
        columns = [
            pd.read_csv(folder / f"out{k}chain1.txt", sep=r"\s+", header=None)[1]
            for k in range(cores())
        ]
    return np.reshape(columns, (cores(), -1, draws)).swapaxes(1, 2), seconds


@cache
def _folder_of(model: str) -> tempfile.TemporaryDirectory[str]:
    """rstan keeps the compiled model beside its source."""
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "model.stan").write_text(model)
    return folder


def stan(
    model: str, data: dict[str, Any], whiten: str = "", start: str = '"random"'
) -> tuple[np.ndarray, float]:
    """As ``jags``, through rstan.

    rstan takes no metric. So a model may sample ``raw`` in ``center + root * raw``, where the R
    code ``whiten`` sets those two outside the timing. ``start`` is rstan's ``init``, in R.
    """
    require_r_package("rstan")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.R").write_text(_dump(data))
        run = subprocess.run(
            [
                "Rscript",
                "-e",
                _RSTAN.format(
                    source=Path(_folder_of(model).name, "model.stan").as_posix(),
                    chains=cores(),
                    setup=whiten,
                    start=start,
                    options=_WHITENED if whiten else _PLAIN,
                ),
            ],
            cwd=folder,
            capture_output=True,
            text=True,
        )
        if run.returncode:
            raise Skipped(f"rstan could not build or run the model: {run.stderr[-400:]}")
        numbers = np.fromfile(folder / "draws.bin")
    if len(numbers) == 1:
        raise Skipped(f"rstan gave no draws: {run.stderr[-400:]}")
    return numbers[1:].reshape(-1, cores(), 1000).transpose(1, 2, 0), numbers[0]
