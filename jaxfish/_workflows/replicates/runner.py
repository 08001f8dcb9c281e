"""Running batches of replicates on this machine's devices."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._workflows.replicates.checkpoints import Batch
from jaxfish._workflows.replicates.experiment import Batched, Experiment, Scenario

_MOST_GPU_BATCH = 4096


class Task(NamedTuple):
    scenario: Scenario
    replicates: np.ndarray
    size: int  # that the batch is padded to, so that all of a scenario's batches compile once


def replicate_batch(
    key: Array, replicates: Array, arrays: PyTree, *, experiment: Experiment | Batched, lanes: int
) -> dict[str, Array]:
    """The scores of some replicates, ``lanes`` of them at a time."""
    if isinstance(experiment, Batched):
        blocks = replicates.reshape(-1, lanes)
        by_block = lax.map(lambda block: experiment.together(key, block, arrays), blocks)
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in by_block.items()}

    def one(number: Array) -> dict[str, Array]:
        scores = experiment(jax.random.fold_in(key, number), arrays)
        flat = {f"{name}/{metric}": x for name, own in scores.items() for metric, x in own.items()}
        if any(jnp.ndim(x) for x in flat.values()):
            raise InputError(
                "score must return a dict of single numbers. Average each over its axes."
            )
        return {name: jnp.asarray(x, float) for name, x in flat.items()}

    return lax.map(one, replicates, batch_size=lanes if lanes > 1 else None)


def batch_size(engine: Engine, scenario: Scenario, replicates: int, wanted: int | None) -> int:
    """On a GPU, as many replicates as fill its memory, by the compiler's own analysis."""
    lanes = scenario.experiment.cpu_lanes
    size = wanted or (scenario.experiment.cpu_batch if engine.on_cpu else _MOST_GPU_BATCH)
    size = min(size, math.ceil(replicates / engine.workers))
    size = lanes * math.ceil(size / lanes)

    def fitting(count: int, lanes: int) -> int:
        """How many lanes would fit, if memory grew in proportion from this batch."""
        arguments = engine.key(), np.zeros(count, np.uint32), scenario.arrays
        static = {"experiment": scenario.experiment, "lanes": lanes}
        plan = engine.compile(replicate_batch, *arguments, **static).memory_analysis()
        return lanes * engine.memory() // (plan.temp_size_in_bytes + 1)

    room = fitting(size if engine.on_cpu else lanes, lanes)
    if not engine.on_cpu:
        # Memory grows only roughly in proportion, so the batch that is chosen is analysed too.
        chosen = min(size, room)
        while chosen >= lanes and (room := fitting(chosen, chosen)) < chosen:
            chosen = int(0.9 * room)
        room = chosen
    if room < lanes or (wanted and size > room and not engine.on_cpu):
        raise InputError(
            f"Scenario '{scenario.name}': only {room:,} replicates fit in memory at once. "
            "Lower --batch-size, or the scenario's sizes."
        )
    return size if engine.on_cpu else room


def run_task(engine: Engine, task: Task) -> Batch:
    scenario = task.scenario
    lanes = scenario.experiment.cpu_lanes if engine.on_cpu else task.size
    padded = np.resize(task.replicates, math.ceil(task.size / lanes) * lanes).astype(np.uint32)
    scores = engine.call(
        replicate_batch,
        engine.key(scenario.stream),
        padded,
        scenario.arrays,
        experiment=scenario.experiment,
        lanes=lanes,
    )
    return {"replicate": task.replicates} | {
        name: x[: len(task.replicates)] for name, x in scores.items()
    }
