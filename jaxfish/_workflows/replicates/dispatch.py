"""Dealing replicates out in batches, to this machine's devices or to a cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import progress_bar
from jaxfish._workflows.replicates import cluster, runner
from jaxfish._workflows.replicates.checkpoints import Batch
from jaxfish._workflows.replicates.experiment import Scenario

Work = tuple[Scenario, np.ndarray]  # and the numbers of the replicates to run


@dataclass(frozen=True)
class Dispatch:
    engine: Engine
    device: str  # that a cluster's workers are asked for
    scheduler: str | None
    batch_size: int | None

    def run(
        self, work: Sequence[Work], replicates: int, keep: Callable[[Scenario, Batch], None]
    ) -> dict[str, Any]:
        """Returns a cluster's entries for ``run.json``. ``keep`` is called from several threads.

        Batches are sized for so many ``replicates``, however few of them are left to run.
        """
        engine = self.engine

        def tasks_of(own: Work) -> list[runner.Task]:
            scenario, numbers = own
            size = self.batch_size or scenario.experiment.cpu_batch
            if not self.scheduler:
                size = runner.batch_size(engine, scenario, replicates, self.batch_size)
            firsts = range(0, len(numbers), size)
            return [runner.Task(scenario, numbers[k : k + size], size) for k in firsts]

        waiting = [own for own in work if len(own[1])]
        tasks = [task for own in engine.map(tasks_of, waiting) for task in own]
        count = sum(len(task.replicates) for task in tasks)
        with progress_bar("Replicates", count, engine.quiet) as advance:

            def finished(task: runner.Task, batch: Batch) -> None:
                keep(task.scenario, batch)
                advance(len(task.replicates))

            if self.scheduler and tasks:
                return cluster.run_on_cluster(self.scheduler, engine, self.device, tasks, finished)
            engine.map(lambda task: finished(task, runner.run_task(engine, task)), tasks)
        return {}
