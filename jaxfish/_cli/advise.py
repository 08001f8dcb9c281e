"""Give catch advice from a finished SSRA, without refitting it."""

from argparse import ArgumentParser, Namespace
from functools import partial

import jaxfish
from jaxfish._cli.assess import headline
from jaxfish._cli.common import add_run_flags, compute, count, given

_NUMBERS = {
    "p_star": (None, "the accepted probability of overfishing"),
    "overfished_threshold": (None, "as a share of SSBmsy"),
    "catches": ("+", "the constant catches to project"),
    "f_multipliers": ("+", "the constant multiples of Fmsy to project"),
    "spr": ("+", "the spawning potential ratios of the proxies"),
    "control_rule": (2, "the depletions of no catch and of full catch"),
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result of ssra or assess")
    parser.add_argument("--years", type=count, metavar="N", help="how far to project")
    for name, (many, meaning) in _NUMBERS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=float, nargs=many, metavar="X", help=meaning
        )  # type: ignore[arg-type]
    parser.add_argument(
        "--reset", action="store_true", help="do not carry over the settings of earlier advice"
    )
    add_run_flags(parser, out=None)


def execute(options: Namespace) -> int:
    options.out = options.out or options.folder
    run = partial(jaxfish.advise, options.folder, **given(options, "reset", "years", *_NUMBERS))
    return compute(options, run, headline, "advice.csv")
