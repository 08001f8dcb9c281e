"""A fit of a Stock Synthesis model in that program's own files, as it and r4ss read them."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pandas as pd

from jaxfish._io.record import Record

PARAMETERS, QUANTITIES = "synthesis_parameters", "synthesis_quantities"  # tables
ESTIMATE, DRAWS = "estimate", "synthesis_quantity"  # variables of the posterior
FILES = ("ss3.par", "ss_summary.sso", "posteriors.sso", "derived_posteriors.sso")

_VECTORS = ("recdev", "Fcast", "parm_dev")  # the sections whose values are on one line
COMPONENTS = (
    *("Catch", "Equil_catch", "Survey", "Discard", "Mean_body_wt", "Length_comp", "Age_comp"),
    *("Size_at_age", "Gen_Size_Comp", "Recruitment", "InitEQ_regime", "Sum_recdevs"),
    *("Forecast_Recruitment", "Parm_priors", "Parm_softbounds", "Parm_devs", "F_Ballpark"),
    "Crash_Pen",
)
_BIOMASS, _APART = ("TotBio_", "TotCatch_"), ("objective", "Sum_recdevs")
_MOST_DRAWS = 4000


def synthesis_files(result: Record) -> dict[str, str]:
    """By name. Only a sampler's result has the last two."""
    if PARAMETERS not in result.tables:
        return {}
    files = ["\n".join(lines(result)) + "\n" for lines in (_parameter_file, _summary)]
    return dict(
        zip(FILES, files + (_draws(result) if DRAWS in result.posterior else []), strict=False)
    )


def _parameter_file(result: Record) -> Iterator[str]:
    table = result.tables[PARAMETERS].assign(value=result.tables["parameters"]["value"])
    total = result.tables["likelihood"].set_index("component")["value"]["total"]
    count = (table["phase"] >= 0).sum()
    yield (
        f"# Number of parameters = {count} Objective function value = {total:.15g}  "
        "Maximum gradient component = NA"
    )
    yield "# dummy_parm:\n1.0"
    for section, rows in groupby(table.itertuples(), lambda row: row.section):
        values = [f"{row.value:.17g}" for row in rows]
        if section.startswith(_VECTORS):
            yield f"# {section}:\n " + " ".join(values)
        else:
            yield from (f"# {section}[{k}]:\n{x}" for k, x in enumerate(values, 1))
    yield "# checksum999:\n999.0"


def _summary(result: Record) -> Iterator[str]:
    names, method = result.run["stock_synthesis"], result.run["settings"]["method"]
    parameters, quantities = (
        result.tables[PARAMETERS],
        result.tables[QUANTITIES].set_index("quantity"),
    )
    yield f"#V3.30;_written_by_jaxfish_{result.run['versions']['jaxfish']};_method_{method}"
    yield f"{names['data']} #_DataFile\n{names['control']} #_Control"
    if DRAWS in result.posterior:
        yield "#_Posterior medians and SDs. The likelihood is that of the draw in ss3.par."
    if not result.converged:
        yield "#_NOT CONVERGED: do not use these results."
    parts = result.tables["likelihood"].set_index("component")["value"]
    parts["Sum_recdevs"] = quantities["value"]["Sum_recdevs"]
    yield f"#_LIKELIHOOD\nLabel logL*Lambda\nTOTAL_LogL {parts['total']:.10g}"
    yield from (f"{name} {parts[name] + 0.0:.10g}" for name in COMPONENTS if name in parts)
    yield "#_PARAMETERS\n#label value se active? range"
    for row in parameters.itertuples():
        share = (row.value - row.low) / (row.high - row.low) if row.high > row.low else 0.5
        active = "Act" if row.phase >= 0 else "Fix"
        yield f"{row.parameter} {row.value:.10g} {row.se:.6g} {active} {share:.6g}"
    rows = {k: f"{k} {x:.10g} {se:.6g}" for k, x, se in quantities.drop(list(_APART)).itertuples()}
    yield "#_Derived_Quantities\n#_Spawn_Bio"
    yield from (row for name, row in rows.items() if not name.startswith(_BIOMASS))
    yield "#_survey_stdev 0\n#_Biomass\n#_Total"
    yield from (row for name, row in rows.items() if name.startswith(_BIOMASS))


def _draws(result: Record) -> list[str]:
    """Evenly thinned, chain after chain."""
    tables = []
    for name in (ESTIMATE, DRAWS):
        draws = result.posterior[name]
        flat = draws.to_numpy().reshape(-1, draws.shape[2])
        some = flat[np.unique(np.linspace(0, len(flat) - 1, _MOST_DRAWS).astype(int))]
        tables.append(pd.DataFrame(some, columns=draws[draws.dims[2]].to_numpy()))
    first = pd.DataFrame(
        {"Iter": tables[1].index + 1, "Objective_function": tables[1]["objective"]}
    )
    tables[1] = tables[1].loc[:, ~tables[1].columns.str.startswith((*_APART, *_BIOMASS))]
    whole = (pd.concat([first, x], axis=1) for x in tables)
    return [
        x.to_csv(sep=" ", index=False, float_format="%.7g", na_rep="NA", lineterminator="\n")
        for x in whole
    ]
