"""A result's tables in words, for the report and the terminal."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.record import Record
from jaxfish._results.report import state_space
from jaxfish._results.report.assumptions import assumptions
from jaxfish._results.report.rounding import interval, number, percent, to_error
from jaxfish._results.report.sentences import advice_rows, basis_of, last_estimates, moves_targets
from jaxfish._results.report.vocabulary import Words, basis_in_words, catch_unit

_AS_STORED = {
    "likelihood": "Negative log likelihoods, at the estimate",
    "mohns_rho": "Retrospective bias",
    "mase": "Hindcast skill",
    "jitters": "Fits from jittered starts, after that from the model's own",
    "composition_weights": "The weight and the fit of each source of compositions",
    "runs_test": "Runs test of the residuals",
    "index": "Index",
    "comparison": "The interactions compared by PSIS-LOO",
    "predictive_checks": "Posterior predictive checks",
}
_KOBE = {
    "p_ssb_above_msy": "SSB is at least SSBmsy",
    "p_f_below_msy": "F is at most Fmsy",
    "p_both": "both hold",
}
_OF_NAMES = ("quantity", "prior", "statistic", "metric", "flag")  # columns of identifiers
_CATCHES = ("ofl", "abc", "control_rule_catch", "f_rebuild", "catch_rebuild")
_STATUS = ("depletion", "ssb_over_ssb_msy", "f_over_f_msy", "p_overfished", "p_overfishing", "msy")
_COMPARED = ("depletion", "f_over_f_msy", "p_overfished", "ofl", "abc")
_MOST_COLUMNS = 10
_MOST_PRIORS = 5
_KNOWING = (
    "* Its catch and the risk beside it are those of setting that one catch. Its later columns "
    "are as if the stock were known exactly each year, so their real risk is higher."
)
_OWN_TARGETS = "Reference points here and in the figures are the fit's own, and not the advice's."
# The columns of the projections that say how a catch fares, by MSY and by a proxy's targets.
_BY_MSY = "ssb_over_ssb_msy_median", "p_f_below_msy", "p_overfished", "p_both"
_BY_PROXY = "ssb_over_target_median", "p_f_below_target", "p_overfished_by_target", "p_both_targets"


class Table(NamedTuple):
    title: str
    name: str  # of the file with its numbers
    cells: pd.DataFrame
    texts: int | None = None  # how many first columns are not numbers, if all are written out
    note: str = ""


def leading(result: Record) -> Iterator[Table]:
    """What a manager reads."""
    if "catch_options" in result.tables:
        note = "Medians. Each option holds its F in every draw, and F is kept until that year."
        yield Table("Catch options", "catch_options", state_space.options(result), 1, note)
        points = _worded(result.tables["reference_points"], Words(result))
        yield Table("Their reference points", "reference_points", points)
    if "projections" in result.tables:
        if "ices" not in result.run:  # whose advice is its catch options
            yield _decisions(result)
            yield _advice(result)
        yield Table("What the advice assumes", "run", assumptions(result), 2)
    if len(fleets := _by_fleet(result)) > 1:
        title = "The acceptable catch by fleet"
        yield Table(title, "advice_by_fleet", fleets.reset_index(), 2)
    if "comparison_trajectories" in result.tables:
        basis = basis_of(result) if "advice" in result.run else "msy"
        note = f"Chances and catches are on the basis of {basis_in_words(basis)}."
        note += " A run may set its own." * (result.run["command"] != "compare")
        runs = _runs(result, _COMPARED)
        yield Table("The runs side by side", "comparison", runs, 1, note * (basis != "msy"))


def details(result: Record) -> Iterator[Table]:
    words, tables = Words(result), result.tables
    if result.run["command"] == "study":
        yield Table("Results", "results", _worded(result.summary, words))
        return
    if "advice" in tables:
        rows = tables["advice"].assign(basis=tables["advice"]["basis"].map(basis_in_words))
        title = "Advice and reference points, on each basis"
        yield Table(title, "advice", _estimates(rows.rename(columns={"basis": "label"}), words), 2)
    for column, event in _KOBE.items() if "kobe_matrix" in tables else ():
        wide = tables["kobe_matrix"].pivot(index="catch", columns="year", values=column)
        wide = wide.loc[:, advice_rows(result)["year"]["ofl"] :]
        shown = np.linspace(0, wide.shape[1] - 1, min(wide.shape[1], _MOST_COLUMNS))
        wide = wide.iloc[:, shown.round().astype(int)]
        cells = (100 * wide).round().astype(int).rename_axis(index=words("catch")).reset_index()
        yield Table(f"The chance (%) that {event}, by constant catch", "kobe_matrix", cells)
    if (moved := tables.get("prior_sensitivity")) is not None:
        yield _prior_changes(moved, words)
    if "summary" in tables:
        note = _OWN_TARGETS * moves_targets(result.run.get("advice", {}).get("settings", {}))
        yield Table("Parameters, and the last year", "summary", _parameters(result), 2, note)
    for name, title in _AS_STORED.items():
        if name in tables and not (name == "comparison" and "run" in tables[name]):
            yield Table(title, name, _worded(tables[name], words))


def headline(result: Record) -> pd.DataFrame:
    """For the terminal."""
    if result.run["command"] == "compare":
        short = {"depletion": "Depletion", "f_over_f_msy": "F / Fmsy", "p_overfished": "Overfished"}
        short |= {"ofl": "Limit", "abc": f"Acceptable ({catch_unit(result)})"}
        return _runs(result, short, False).set_axis(["Run", *short.values()], axis=1)
    if "catch_options" in result.tables:
        return state_space.options(result)
    shown = ("ssb", "f", "recruits") if "ices" in result.run else _STATUS
    rows = last_estimates(result).set_index("quantity").loc[list(shown)].reset_index()
    if "advice" in result.tables:
        advice = advice_rows(result).reset_index()
        own = advice[advice["quantity"].str.startswith(("p_overfish", *_CATCHES))]
        own = own[~own["quantity"].str.contains("_at_|ofl_|catch_landings|catch_discards")]
        rows = pd.concat([rows[:3], own.sort_values("year", kind="stable")])
        rows["label"] = rows["quantity"].map(_yardsticks(result))
    cells = _estimates(rows, Words(result))
    cells["Quantity"] += cells.pop("Of").map(lambda text: f" ({text})" * bool(text))
    return cells


def _yardsticks(result: Record) -> dict[str, str]:
    """By quantity, what it is judged by, where that is not simply MSY."""
    basis, settings = basis_of(result), result.run["advice"]["settings"]
    proxy, share = basis_in_words(basis) * (basis != "msy"), settings["overfished_threshold"]
    proxy = f"the advice's {basis_in_words(basis)}" if moves_targets(settings) else proxy
    limit = f"{share:g} x {proxy or 'target'}" if share != 1 else proxy
    return {"p_overfished": limit, "p_overfishing": proxy, "ofl": proxy}


def _prior_changes(moved: pd.DataFrame, words: Words) -> Table:
    moved = moved[moved["quantity"].isin(["depletion", "f_over_f_msy", "msy", "ofl", "abc"])]
    effects = moved["shift_in_sds"].abs().groupby(moved["prior"]).max().drop("", errors="ignore")
    moved = moved[moved["prior"].isin(["", *effects.nlargest(_MOST_PRIORS).index])]
    wide = moved.pivot_table("value", ["prior", "change"], "quantity", sort=False)
    cells = _worded(wide.map(lambda x: float(f"{x:.2g}")).reset_index(), words)
    note = "Medians, or for the acceptable catch its own quantile, to two figures."
    note += f" These {_MOST_PRIORS} priors matter most." * (len(effects) > _MOST_PRIORS)
    title = "Status and advice under a change to each prior"
    return Table(title, "prior_sensitivity", cells, note=note)


def _estimates(rows: pd.DataFrame, words: Words) -> pd.DataFrame:
    rows = rows.reindex(
        columns=["quantity", "label", "year", "value", "lower", "upper", "mc_error"]
    )
    cells = [
        (words(x.quantity), number(x.label), number(x.year), _value(x), interval(*x[3:]))
        for x in rows.astype({"year": "Int64"}).itertuples(index=False)
    ]
    return pd.DataFrame(cells, columns=["Quantity", "Of", "Year", "Estimate", "95% interval"])


def _value(row: NamedTuple) -> str:
    own = row._asdict()
    is_chance = own["quantity"].startswith("p_")
    return percent(own["value"]) if is_chance else to_error(own["value"], own["mc_error"])


def _parameters(result: Record) -> pd.DataFrame:
    rows = last_estimates(result).query("quantity != 'p_overfished_and_overfishing'")
    cells = _estimates(rows, Words(result))
    cells.loc[(rows["quantity"] == "p_overfished").to_numpy(), "Of"] = "below SSBmsy"
    cells["Effective draws"] = [to_error(x, 0.05 * x) for x in rows["ess"]]
    cells["R-hat"] = ["" if pd.isna(x) else f"{x:.3f}" for x in rows["r_hat"]]
    return cells


def _decisions(result: Record) -> Table:
    rows, unit, advice = result.tables["projections"], catch_unit(result), advice_rows(result)
    first, last = advice["year"]["ofl"], rows["year"].max()
    share = advice["mc_error"]["ofl"] / (advice["value"]["ofl"] or 1)
    threshold = result.run["advice"]["settings"]["overfished_threshold"]
    target, (status, within, overfished, both), note = "SSBmsy", _BY_MSY, _KNOWING
    if (basis := basis_of(result)) != "msy":
        target, (status, within, overfished, both) = "the target", _BY_PROXY
        note = (
            f"The target is {basis.removeprefix('spr_')}% of unfished SSB, and overfishing is an F "
            f"above that of {basis_in_words(basis)}. {note}"
        )
    if result.run["advice"]["settings"].get("least_sigma"):
        note = f"Chances are those of the draws, without the least sigma. {note}"
    cells, low = [], f"{threshold:.0%} of " * (threshold != 1) + target
    for (scenario, level), own in rows.groupby(["scenario", "level"], sort=False):
        now, end = (own[own["year"] == year].iloc[0] for year in (first, last))
        is_abc = scenario == "constant_catch" and level == advice["value"]["abc"]
        catch = now.get("catch_to_set", now["catch_median"])
        # Earlier releases stored the risk of a catch only where that was constant.
        risk = now.get("p_overfishing_if_set", 1 - now[within] if "catch" in scenario else None)
        same = {"control_rule": "control_rule_catch", "catch_rebuild": "catch_rebuild"}
        error = advice["mc_error"].get("abc" if is_abc else same.get(scenario), share * catch)
        error *= is_abc or scenario != "constant_catch"
        options = {
            "constant_catch": "A constant catch" if level else "No catch",
            "constant_f": f"F at {level:.0%} of Fmsy*",
            "control_rule": "The control rule*",
            "f_rebuild": "The F that rebuilds*",
            "catch_rebuild": "The catch that rebuilds",
        }
        cells.append(
            {
                "Option": "The acceptable catch, held" if is_abc else options[scenario],
                f"Catch in {first} ({unit})": to_error(catch, error),
                f"Chance of overfishing in {first}": "" if risk is None else percent(risk),
                f"SSB / {target} in {last}": f"{end[status]:.1f}",
                f"Chance of SSB below {low} in {last}": percent(end[overfished]),
                f"Chance of SSB above {target} and no overfishing in {last}": percent(end[both]),
            }
        )
    return Table("Decision table", "projections", pd.DataFrame(cells), 1, note)


def _advice(result: Record) -> Table:
    rows, basis = result.tables["advice"], basis_of(result)
    rows = rows[(rows["basis"] == basis) & rows["quantity"].str.startswith(_CATCHES)]
    title = f"Catch advice, on the basis of {basis_in_words(basis)}"
    return Table(title, "advice", _estimates(rows, Words(result)).drop(columns="Of"), 1)


def _by_fleet(result: Record) -> pd.DataFrame:
    rows = result.tables.get("advice_by_fleet")
    if rows is None or rows["fleet"].nunique() < 2:
        return pd.DataFrame()
    rows = rows[(rows["basis"] == basis_of(result)) & (rows["quantity"] == "abc")]
    abc = advice_rows(result).loc["abc"]
    share = abc["mc_error"] / (abc["value"] or 1)
    cells = rows[["fleet", "kind", "year"]].rename(columns=str.capitalize)
    fish = Words(result).units["fish"].capitalize()
    for column, title in (("weight", f"Weight ({catch_unit(result)})"), ("numbers", fish)):
        cells[title] = [
            to_error(x, share * x) if x > 1e-9 * abc["value"] else "0" for x in rows[column]
        ]
    return cells.set_index("Fleet")


def _runs(result: Record, quantities: Iterable[str], intervals: bool = True) -> pd.DataFrame:
    rows, words = result.tables["comparison"], Words(result)
    names = [name for name in quantities if name in set(rows["quantity"])]
    text = [
        _value(x) + (f"\n({ends})" if (ends := interval(*x[3:7]) * intervals) else "")
        for x in rows.itertuples(index=False)
    ]
    runs = rows["run"] + np.where(rows["converged"], "", " (NOT converged)")
    wide = rows.assign(run=runs, text=text).pivot_table(
        "text", "run", "quantity", "first", sort=False
    )
    return wide[names].fillna("").rename(columns=words).rename_axis(index="Run").reset_index()


def _worded(table: pd.DataFrame, words: Words) -> pd.DataFrame:
    named = {name: table[name].fillna("").map(words) for name in _OF_NAMES if name in table}
    return table.assign(**named).rename(columns=words)
