"""A result's answer, in sentences."""

from jaxfish._io.record import Record
from jaxfish._results.report import sentences, strategies
from jaxfish._results.report.rounding import number


def answer(result: Record) -> list[str]:
    if result.run["command"] == "compare":
        return sentences.of_comparison(result)
    if "inputs/catch" in result.tables:
        return sentences.of_stock(result)
    return [strategies.answer(result) if result.run["command"] == "mse" else _of_other(result)]


def _of_other(result: Record) -> str:
    summary, command = result.summary, result.run["command"]
    if command == "study":
        failed = summary["value"][summary["metric"] == "not_converged"].sum()
        return (
            f"{summary['scenario'].nunique()} simulated scenarios were each run "
            f"{result.run['settings']['replicates']:,} "
            f"times, and {failed:,.0f} of {len(result.tables['replicates']):,} fits did not "
            "converge."
        )
    if command == "meta":
        ratio = summary[summary["quantity"] == "ratio_percentile"].set_index("label")["mean"]
        return (
            f"An unknown stock's rate of increase is {number(ratio['0.5'])} of its maximum at the "
            "median, "
            f"and has a 5% chance of being below {number(ratio['0.05'])} of it."
        )
    return _index_answer(result)


def _index_answer(result: Record) -> str:
    draws = result.posterior["index"]
    if (
        "species" not in draws.dims
    ):  # of unlinked parts, only the last can be compared within itself
        index = result.tables["index"]
        draws = draws.sel(year=index["year"][index["index"] == index["index"].iloc[-1]].to_numpy())
    year, ratio = int(draws["year"][-1]), draws.isel(year=-1) / draws.mean("year")
    if ratio.sizes.get("species", 1) > 1:
        below = int((ratio.median(("chain", "draw")) < 1).sum())
        return (
            f"In {year}, {below} of {ratio.sizes['species']} species were below their own average."
        )
    name = f"index of {draws['species'].item()}" if "species" in draws.dims else "combined index"
    if ratio.isnull().all():
        return f"The {name} has no value for {year}: see the checklist."
    median, lower, upper = ratio.quantile([0.5, 0.025, 0.975]).to_numpy()
    return (
        f"In {year} the {name} was {median:.2f} times its average since {int(draws['year'][0])} "
        f"(95% interval {lower:.2f} to {upper:.2f})."
    )
