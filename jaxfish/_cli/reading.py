"""The flags that say how to read a table."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

import jaxfish

_DIALECT = ("decimal", "delimiter", "encoding")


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
        group.add_argument(
            "--only", type=names, metavar="NAME[,NAME...]", help="the indices to keep"
        )


def add_strata_flags(parser: ArgumentParser, required: bool) -> None:
    parser.add_argument("--strata", required=required, metavar="STRATA.csv")
    parser.add_argument("--strata-sheet", metavar="SHEET", help="if the strata are in a workbook")
    parser.add_argument("--strata-columns", type=_pairs, default=[], metavar="OURS=YOURS[,...]")
    parser.add_argument(
        "--areas", metavar="SA3.txt", help="nwfscDeltaGLM subareas, to sum by stratum"
    )


def source(options: Namespace, path: str) -> "jaxfish.Source":
    settings = {name: getattr(options, name, None) for name in (*_DIALECT, "sheet", "se", "only")}
    return jaxfish.Source(path, columns=dict(options.columns), **settings)


def strata_source(options: Namespace) -> "jaxfish.Source":
    own = {
        "sheet": options.strata_sheet,
        "columns": dict(options.strata_columns),
        "areas": options.areas,
    }
    return jaxfish.Source(options.strata, decimal=options.decimal, encoding=options.encoding, **own)


def _pairs(text: str) -> list[tuple[str, str]]:
    return [pair(name) for name in names(text)]
