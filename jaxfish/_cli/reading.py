"""The flags that say how to read a table."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

import jaxfish


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"'{text}' is not of the form KEY=VALUE")
    return key.strip(), value.strip()


def add_reading_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table")
    group.add_argument(
        "--columns",
        type=lambda text: [pair(name) for name in names(text)],
        action="extend",
        default=[],
        metavar="OURS=YOURS[,...]",
        help="map your column names onto jaxfish's",
    )
    group.add_argument("--sheet", help="a workbook's sheet, by name or by number from 1")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    group.add_argument("--delimiter", metavar="CHARACTER", help="between fields; also tab or space")
    group.add_argument("--encoding", metavar="NAME", help="of a file that is not Unicode")


def source(options: Namespace, path: str) -> "jaxfish.Source":
    settings = {
        name: getattr(options, name) for name in ("sheet", "decimal", "delimiter", "encoding")
    }
    return jaxfish.Source(path, columns=dict(options.columns), **settings)
