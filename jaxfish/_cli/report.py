"""Write report.html and the figures again, from a result folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import jaxfish


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR")


def execute(options: Namespace) -> int:
    from jaxfish._results.stored_inputs import refuse_edited

    refuse_edited(result := jaxfish.load(options.folder))
    result.save(options.folder)
    print(Path(options.folder) / "report.html")
    return 0
