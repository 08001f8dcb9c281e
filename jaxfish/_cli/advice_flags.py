"""The settings of the advice, as flags."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from jaxfish._cli.common import chosen_flags, count
from jaxfish._runtime.errors import InputError


def _named(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        if name:
            return name, float(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"'{text}' is not a name, an equals sign and a number")


def _flag(kind: Any, metavar: Any, meaning: str, many: int | str | None = None) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": meaning, "nargs": many}


_FLAGS = {
    "years": _flag(count, "N", "how far to project"),
    "p_star": _flag(float, "X", "the accepted probability of overfishing"),
    "least_sigma": _flag(float, "X", "the least SD of the log limit, for the buffer"),
    "basis": _flag(str, "NAME", "msy, or a proxy such as spr_40"),
    "spr": _flag(float, "X", "the spawning potential ratios of the proxies", "+"),
    "overfished_threshold": _flag(float, "X", "as a share of the SSB target"),
    "control_rule": _flag(float, "X", "the depletions of no catch and of full catch", 2),
    "catches": _flag(float, "X", "the constant catches to project", "+"),
    "f_multipliers": _flag(float, "X", "the constant multiples of Fmsy to project", "+"),
    "interim_catch": _flag(_named, "YEAR[:FLEET]=X", "catches before the advice", "+"),
    "advice_years": _flag(count, "N", "how many years to advise on"),
    "taken": _flag(str, "NAME", "in each of those: abc, control_rule_catch or ofl"),
    "fleet_shares": _flag(_named, "FLEET=X", "future shares of the catch in weight", "+"),
    "fixed_catch": _flag(_named, "FLEET=X", "future catches, each in its fleet's unit", "+"),
    "discard_fleets": _flag(str, "FLEET", "those whose catch is not landed", "*"),
    "rebuild_by": _flag(count, "YEAR", "find the F and the catch that rebuild the stock"),
    "rebuild_probability": _flag(float, "X", "of being rebuilt in that year"),
    "catch_options_year": _flag(count, "YEAR", "of a table of catch options, as ICES gives"),
    "f_msy": _flag(float, "X", "for those options. By default it is found by simulation"),
    "msy_b_trigger": _flag(float, "X", "the SSB below which they cut F. By default Bpa"),
    "b_lim": _flag(float, "X", "the limit of SSB. By default the least on record"),
    "advice_error": _flag(float, "X", "the SD of log F about the advice, in that simulation"),
} | {
    f"{prefix}{kind}_years": _flag(
        count, ("FIRST", "LAST"), f"to average {kind} over, for {use}", 2
    )
    for prefix, use in (("", "reference points and forecasts"), ("forecast_", "forecasts alone"))
    for kind in ("selectivity", "biology", "recruitment")
}


def add_advice_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("advice")
    for name, keys in _FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **keys)
    group.add_argument(
        "--reset", action="store_true", help="do not carry over the settings of earlier advice"
    )


def advice_settings(options: Namespace) -> dict[str, Any]:
    settings = chosen_flags(options, "reset", *_FLAGS)
    for name in (name for name in settings if _FLAGS.get(name, {}).get("type") is _named):
        chosen: dict[str, Any] = {}
        for label, number in settings[name]:
            year, _, fleet = label.partition(":") if name == "interim_catch" else ("", "", "")
            home, key = (chosen.setdefault(year, {}), fleet) if fleet else (chosen, label)
            if not isinstance(home, dict) or key in home:
                raise InputError(f"--{name.replace('_', '-')}: {label} is given twice. Keep one.")
            home[key] = number
        settings[name] = chosen
    return settings
