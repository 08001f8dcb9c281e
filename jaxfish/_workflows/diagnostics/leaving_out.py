"""The stock without each source of data in turn."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxfish._io.checklist import Check, rounded, untested, warn_if
from jaxfish._io.summary import bands
from jaxfish._workflows.contract import Source
from jaxfish._workflows.diagnostics.modes import Modes, Variant, better

NOTHING = "nothing"
QUANTITIES = ("ssb", "depletion", "ssb_over_ssb_msy", "f_over_f_msy")
_MOST_MOVE = 1.5  # a factor, in the last SSB/SSBmsy
_LEAST_CROSSING = 1.25  # for a move across SSBmsy to count

Run = tuple[Mapping[str, ArrayLike], bool]  # draws by quantity, and whether they converged


def by_mode(modes: Modes, sources: list[Source]) -> dict[str, Run]:
    """Without its data a selectivity can have other modes, so there are several starts."""
    data, held = modes.unchanged
    variants = [
        modes.unchanged,
        *(Variant(modes.model.without(data, source), held) for source in sources),
    ]
    best = modes.of(variants)
    for start in modes.restarts():
        best = list(map(better, best, modes.of(variants, [start] * len(variants))))
    # L-BFGS can stall on a ridge, until its memory is cleared.
    best = list(map(better, best, modes.of(variants, [x.end.position for x in best])))
    best = modes.finished(variants, best)
    return {
        label: ({k: np.asarray(x)[None, None] for k, x in mode.yearly.items()}, modes.reached(mode))
        for label, mode in zip([NOTHING, *(x.label for x in sources)], best, strict=True)
    }


def table(runs: Mapping[str, Run], years: np.ndarray) -> pd.DataFrame:
    """A mode has a value, and no interval."""
    frames = []
    for label, (yearly, converged) in runs.items():
        for quantity in QUANTITIES:
            draws = np.asarray(yearly[quantity])
            columns = {"value": draws[0, 0].astype(float), "lower": np.nan, "upper": np.nan}
            if draws[..., 0].size > 1:
                columns = bands(draws.reshape(-1, len(years)))
                columns = {"value": columns.pop("median")} | columns
            keys = {"left_out": label, "quantity": quantity, "year": years}
            frames.append(pd.DataFrame(keys | columns | {"converged": converged}))
    return pd.concat(frames, ignore_index=True)


def check(runs: pd.DataFrame, what: str = "The median of the", relative: bool = True) -> Check:
    """Of the last SSB, ``relative`` to SSBmsy or else as it is."""
    quantity, called = ("ssb_over_ssb_msy", "SSB/SSBmsy") if relative else ("ssb", "SSB")
    name, failed = "leave_one_out", runs["left_out"][~runs["converged"]].unique()
    last = runs[runs["year"] == runs["year"].max()]
    status = last[last["quantity"] == quantity].set_index("left_out")["value"]
    whole, others = status[NOTHING], status.drop([NOTHING, *failed], errors="ignore")
    lost = f" The fit did not converge without {'; '.join(failed)}." * bool(len(failed))
    if NOTHING in failed or others.empty:
        return untested(name, lost.strip())
    moves, crosses = np.exp(np.log(others / whole).abs()), (others < 1) != (whole < 1)
    far = moves[(moves > _MOST_MOVE) | (crosses & (moves > _LEAST_CROSSING))]
    shown = far.sort_values(ascending=False).index if len(far) else [moves.idxmax()]
    moved = ", ".join(f"{rounded(others[x], 2)} without {x}" for x in shown)
    text = f"{what} last {called} is {rounded(whole, 2)} with all the data, and {moved}."
    if lost and not len(far):
        return untested(name, f"{lost.strip()} {text} No other source moves it further.")
    problem = f"{text} The answer hangs on single sources: look at their fits.{lost}"
    return warn_if(name, len(far), problem, f"{text} No source moves it further.")
