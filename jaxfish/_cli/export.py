"""Print a result's index in the layout of Stock Synthesis or JABBA."""

import sys
from argparse import ArgumentParser, Namespace

import jaxfish
from jaxfish._cli.common import count


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a result of standardize, combine or assess")
    add("layout", choices=("ss3", "jabba-index", "jabba-se"))
    add(
        "--fleet",
        type=count,
        default=1,
        metavar="N",
        help="ss3: the first fleet number (default 1)",
    )
    add("--month", type=float, default=7, help="ss3: the month of the observations (default 7)")
    add("--years", type=count, nargs=2, metavar=("FIRST", "LAST"), help="JABBA: its catch years")


def execute(options: Namespace) -> int:
    from jaxfish._io import export
    from jaxfish._io.csv_files import write_csv

    result = jaxfish.load(options.folder)
    index = result.tables.get("index")
    if index is None:
        raise jaxfish.InputError(
            f"{options.folder}: no index.csv. Give a result of standardize or combine."
        )
    if not result.converged:
        print(f"warning: {options.folder} holds a fit that did not converge.", file=sys.stderr)
    if options.layout == "ss3":
        sys.stdout.write(export.stock_synthesis_rows(index, options.fleet, options.month))
    else:
        column = "value" if options.layout == "jabba-index" else "se_log"
        write_csv(export.jabba_table(index, column, options.years), sys.stdout)
    return 0
