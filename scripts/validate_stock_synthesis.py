"""Fit Stock Synthesis models, and compare each with the ``ss_summary.sso`` in its folder.

    python -m scripts.validate_stock_synthesis FOLDER... [--method evaluate|mode|hmc]

It exits with status 1 if a gap is over its limit. Years of the forecast are apart from the rest.
"""

import argparse
import re
import time
from pathlib import Path

import pandas as pd

import jaxfish
from jaxfish._io.stock_synthesis.writing import synthesis_files

# By method, the largest gap that is allowed in each column.
LIMITS = {
    "evaluate": {"component": 0.01, "ssb": 1e-4, "recruits": 1e-4, "benchmarks": 1e-3, "ofl": 1e-3},
    "mode": {"objective": 0.01, "ssb_se": 0.02},
    "hmc": {},
}
_BENCHMARKS = r"(SSB|annF|Dead_Catch|Ret_Catch|SPR)_(MSY|SPR|Btgt|F01|unfished)$"
_NOTHING = 1e-5  # as the SSB of a proxy that wipes the stock out


def read_summary(text: str) -> tuple[pd.Series, pd.DataFrame]:
    """The likelihood's components, and every later row's value and SE."""
    likelihood, rest = text.split("#_LIKELIHOOD")[1].split("#_PARAMETERS")
    parts = {x[0]: float(x[1]) for x in map(str.split, likelihood.strip().splitlines()[1:])}
    rows = [x for x in map(str.split, rest.splitlines()) if len(x) > 2 and x[0][0] != "#"]
    table = pd.DataFrame([x[:3] for x in rows], columns=["label", "value", "se"])
    return pd.Series(parts), table.drop_duplicates("label").set_index("label").astype(float)


def gaps(result: jaxfish.Result, reference: str) -> dict[str, float]:
    """Relative, but for those of the likelihood. A component may also be within 1e-5 of itself."""
    ours, own = read_summary(synthesis_files(result)["ss_summary.sso"])
    theirs, stated = read_summary(reference)
    years = "|".join(map(str, ["Virgin", "Initial", *result.posterior["year"].to_numpy()]))

    def largest(pattern: str, column: str = "value") -> float:
        wanted = stated[column][[bool(re.match(pattern, x)) for x in stated.index]]
        wanted = wanted[wanted.abs() > _NOTHING]
        return float((own[column][wanted.index] / wanted - 1).abs().max())

    apart = ours.sub(theirs, fill_value=0).abs()
    return {
        "objective": ours["TOTAL_LogL"] - theirs["TOTAL_LogL"] - 5e-6 * abs(theirs["TOTAL_LogL"]),
        "component": apart[apart > 1e-5 * ours.abs().reindex(apart.index, fill_value=0)].sum(),
        "ssb": largest(f"SSB_({years})$"),
        "recruits": largest(f"Recr_({years})$"),
        "benchmarks": largest(_BENCHMARKS),
        "ofl": largest("OFLCatch_"),
        "later_ssb": largest(r"SSB_\d+$"),
        "ssb_se": largest(f"SSB_({years})$", "se"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--method", default="evaluate", choices=LIMITS)
    options, failed = parser.parse_args(), False
    jaxfish.enable_cache()
    for folder in options.folders:
        started = time.perf_counter()
        try:
            result = jaxfish.fit(folder, method=options.method)
        except jaxfish.InputError as error:
            print(f"{folder.name}: refused, with {len(error.problems)} messages")
            continue
        own = gaps(result, (folder / "ss_summary.sso").read_text())
        over = [name for name, limit in LIMITS[options.method].items() if own[name] > limit]
        over += [check.message for check in result.checks if check.status == "fail"]
        figures = "  ".join(f"{name} {value:.2g}" for name, value in own.items())
        print(
            f"{folder.name}: {time.perf_counter() - started:.0f} s  {figures}",
            *over,
            sep="\n  OVER: ",
            flush=True,
        )
        failed |= bool(over)
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
