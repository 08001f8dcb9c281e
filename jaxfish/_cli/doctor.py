"""Show the devices and versions, and check each kernel on the current device against the CPU."""

from argparse import ArgumentParser, Namespace

import jaxfish
from jaxfish._cli.common import format_table


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto")


def execute(options: Namespace) -> int:
    from jaxfish._commands.doctor import examine
    from jaxfish._results.result import versions
    from jaxfish._runtime.engine import Engine

    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"compilation cache: {jaxfish.enable_cache() or 'off'}")
    engine = Engine(device=options.device)
    for device in engine.devices:
        print(f"device {device.id}: {device.platform} ({device.device_kind})")
    print(f"{engine.workers} workers, with {engine.memory() / 2**30:.1f} GiB each\n")
    table = examine(options.device)
    print(format_table(table))
    return 0 if table["agrees"].all() else 3
