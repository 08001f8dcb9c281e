"""Print an index for Stock Synthesis or JABBA, or an assessment for stockplotr and asar."""

import sys
from argparse import ArgumentParser, Namespace

import jaxfish
from jaxfish._cli.common import count


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a result folder")
    add("layout", choices=("ss3", "jabba-index", "jabba-se", "stockplotr"))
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
    from jaxfish._io import export, stockplotr
    from jaxfish._io.csv_files import write_csv
    from jaxfish._results.stored_inputs import refuse_edited

    refuse_edited(result := jaxfish.load(options.folder))
    needed, makers = ("index", "standardize or combine")
    if options.layout == "stockplotr":
        needed, makers = "inputs/catch", "fit, ssra or assess"
    if needed not in result.tables:
        raise jaxfish.InputError(f"{options.folder}: no {needed}.csv. Give a result of {makers}.")
    if not result.converged:
        print(f"warning: {options.folder} holds a fit that did not converge.", file=sys.stderr)
    index = result.tables.get("index")
    if options.layout == "stockplotr":
        write_csv(stockplotr.long_table(result), sys.stdout, missing="NA")
    elif options.layout == "ss3":
        sys.stdout.write(export.stock_synthesis_rows(index, options.fleet, options.month))
    else:
        column = "value" if options.layout == "jabba-index" else "se_log"
        write_csv(export.jabba_table(index, column, options.years), sys.stdout)
    return 0
