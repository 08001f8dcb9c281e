"""List the shipped examples, or copy one out to edit."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from jaxfish._io.examples import EXAMPLES, copy_example, shipped


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME")
    parser.add_argument("folder", nargs="?", metavar="DIR", help="default: NAME")


def execute(options: Namespace) -> int:
    if options.name is None:
        for name, example in EXAMPLES.items():
            print(f"{name:20}{example.description}")
        studies = sorted(path.stem for path in shipped("studies").glob("*.toml"))
        print(f"\nStudies, to run with jaxfish study NAME:\n  {', '.join(studies)}")
        return 0
    folder = Path(options.folder or options.name)
    copy_example(options.name, folder)
    command = EXAMPLES[options.name].command.replace("{}", shlex.quote(str(folder)))
    print(f"Copied to {folder}. Run it with:\n  jaxfish {command}")
    return 0
