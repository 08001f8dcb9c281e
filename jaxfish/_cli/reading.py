"""The flags that say how to read a table."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

import jaxfish
from jaxfish._cli.common import chosen_flags

_SETTINGS = ("decimal", "delimiter", "encoding", "sheet", "se", "only", "cv")
_SURVEY_TABLES = {
    "strata": "their areas; without them the index is catch per unit of effort",
    "hauls": "every tow, if the first table holds only the catches",
}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"'{text}' is not of the form KEY=VALUE")
    return key.strip(), value.strip()


def add_reading_flags(parser: ArgumentParser, indices: bool = False) -> None:
    group = parser.add_argument_group("reading the table")
    group.add_argument(
        "--columns",
        type=_pairs,
        action="extend",
        default=[],
        metavar="OURS=YOURS[,...]",
        help="map your column names onto jaxfish's",
    )
    group.add_argument("--sheet", help="a workbook's sheet, by name or by number from 1")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    group.add_argument("--delimiter", metavar="CHARACTER", help="between fields; also tab or space")
    group.add_argument("--encoding", metavar="NAME", help="of a file that is not Unicode")
    if indices:
        group.add_argument(
            "--se", metavar="SE.csv", help="the SE table of a wide (JABBA) index table"
        )
        group.add_argument("--se-sheet", metavar="SHEET", help="if the SEs are in a workbook")
        group.add_argument(
            "--only", type=names, metavar="NAME[,NAME...]", help="the indices to keep"
        )
        group.add_argument(
            "--cv", type=float, metavar="CV", help="to assume for values without a standard error"
        )


def add_survey_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a survey's other tables, and its rows").add_argument
    for name, meaning in _SURVEY_TABLES.items():
        add(f"--{name}", metavar=f"{name.upper()}.csv", help=meaning)
        add(f"--{name}-sheet", metavar="SHEET", help=f"if the {name} are in a workbook")
        add(f"--{name}-columns", type=_pairs, default=[], metavar="OURS=YOURS[,...]")
    add("--areas", metavar="SA3.txt", help="nwfscDeltaGLM subareas, to sum by stratum")
    add("--tow-key", type=names, metavar="NAME[,NAME...]", help="columns that identify a tow")
    add("--split-by", type=names, metavar="NAME[,NAME...]", help="columns that divide its catch")


def source(options: Namespace, path: str) -> "jaxfish.Source":
    settings = {name: getattr(options, name, None) for name in _SETTINGS}
    if settings["se"] and options.se_sheet:
        shared: dict[str, Any] = {name: settings[name] for name in ("decimal", "encoding")}
        settings["se"] = jaxfish.Source(settings["se"], sheet=options.se_sheet, **shared)
    return jaxfish.Source(path, columns=dict(options.columns), **settings)


def survey_settings(options: Namespace) -> dict[str, Any]:
    """The arguments that ``add_survey_flags`` stands for."""
    settings: dict[str, Any] = chosen_flags(options, "tow_key", "split_by")
    for name in chosen_flags(options, *_SURVEY_TABLES):
        settings[name] = jaxfish.Source(
            getattr(options, name),
            sheet=getattr(options, f"{name}_sheet"),
            columns=dict(getattr(options, f"{name}_columns")),
            areas=options.areas if name == "strata" else None,
            decimal=options.decimal,
            encoding=options.encoding,
        )
    return settings


def _pairs(text: str) -> list[tuple[str, str]]:
    return [pair(name) for name in names(text)]
