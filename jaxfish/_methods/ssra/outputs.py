"""What only an SSRA reports: its parameters by name, its selectivities and its stored draws."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfish._io.summary import bands
from jaxfish._methods.ssra.inputs import discards, selectivity
from jaxfish._methods.ssra.problem import Problem, parameter_labels, parameter_names
from jaxfish._methods.ssra.trajectory import stored_sizes
from jaxfish._workflows.contract import Variables
from jaxfish._workflows.fit.sample import Sample

_AXES = {"index_extra_sd": "index", "composition_theta": "composition"}
_AXES |= dict.fromkeys(("selectivity_plateau", "selectivity_fall_width"), "dome")
_AXES |= {"selectivity_step": "step"} | {
    f"retention_{x}": "discarding" for x in discards.PARAMETERS
}


def variables(problem: Problem, sample: Sample) -> tuple[Variables, Variables, dict[str, Any]]:
    draws, labels = sample.status.parameters, parameter_labels(problem)
    names = [name for name in problem.stated_priors if name not in labels]
    if problem.priors["m_multiplier"] == 1:
        names.remove("m_multiplier")
    shown: Variables = {name: (draws[name],) for name in names}
    axes: dict[str, Any] = {"parameter": problem.model.free}
    for quantity in dict.fromkeys(quantity for quantity, _ in labels.values()):
        own = {label: draws[key] for key, (q, label) in labels.items() if q == quantity}
        axes[axis := _AXES.get(quantity, "block")] = list(own)
        shown[quantity] = np.stack(list(own.values()), -1), axis
    # These determine a draw, with any F, so that it can be projected or simulated from later.
    ends = np.cumsum(stored_sizes(problem.model, problem.data))
    scores, innovations, initial, f = np.split(sample.values, ends, -1)
    ramp_f = f[..., : (problem.model.lead_in - 1) * problem.data.years.catch.shape[1]]
    stored = {
        "score": (scores, "parameter"),
        "innovation": (innovations, "innovation_year"),
        "initial_innovation": (initial, "initial_age"),
        "ramp_f": (ramp_f, "ramp_year_and_fleet"),
    }
    axes["innovation_year"] = problem.recorded_years[1:]
    axes["initial_age"] = problem.model.first_age + np.arange(initial.shape[-1])
    return shown, {name: pair for name, pair in stored.items() if pair[0].size}, axes


def value_names(problem: Problem) -> list[str]:
    ages = problem.model.first_age + np.arange(stored_sizes(problem.model, problem.data)[2])
    fished = problem.years if problem.model.at_age else ()
    fleets = list(problem.inputs.catch)
    return [
        *parameter_names(problem, problem.model.free).values(),
        *(f"innovation[{year}]" for year in problem.recorded_years[1:]),
        *(f"initial_innovation[{age}]" for age in ages),
        *(f"f[{year}, {fleet}]" for year in fished for fleet in fleets),
    ]


def selectivity_tables(
    problem: Problem, curves: Float[np.ndarray, "draw curve age sex"]
) -> dict[str, pd.DataFrame]:
    inputs, frames = problem.inputs, []
    classes = dict(inputs.tables["life_history"][["sex", "age"]])
    for k, block in enumerate(selectivity.blocks_of(inputs.config, inputs.tables)):
        keys = {"source": block.source, "first_year": block.first, "last_year": block.last}
        within = np.minimum(curves[:, k], 1)  # which the delta method's draws need not be
        frames.append(pd.DataFrame(keys | classes | bands(within)))
    return {"selectivity": pd.concat(frames, ignore_index=True)} if frames else {}
