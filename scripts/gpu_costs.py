"""How often a compiled program launches a kernel, and how often it waits for the host.

The host decides each branch, and each pass of a loop whose length depends on the data. Such a loop
is taken to run once if it is outermost, as that over an SMC stage's moves is, and otherwise twice.
A branch counts as one launch, whatever it holds.
"""

import json
import re
from typing import NamedTuple

_NO_KERNEL = (
    "after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"
)  # fmt: skip
_OPERATION = re.compile(r" = .*?\b([a-z][a-z-]*)\((?:%|\)|/\*|[^()]*\))")


class Cost(NamedTuple):
    launches: int
    waits: int


def cost_of(hlo: str) -> Cost:
    """From a compiled program's ``as_text()``."""
    computations: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in hlo.splitlines():
        if line.startswith(("ENTRY ", "%")):
            lines = computations[line.split()[0]] = []
        elif line.startswith("  "):
            lines.append(line)

    def walk(name: str, nested: bool) -> Cost:
        costs = [instruction(line, nested) for line in computations[name]]
        return Cost(*map(sum, zip(*costs, strict=True)))

    def instruction(line: str, nested: bool) -> Cost:
        kind, called = _OPERATION.search(line)[1], dict(re.findall(r"(\w+)=(%[\w.-]+)", line))
        if kind == "call":
            return walk(called["to_apply"], nested)
        if kind != "while":
            return Cost(
                kind not in _NO_KERNEL and not kind.endswith("-done"), kind == "conditional"
            )
        body, settings = walk(called["body"], True), line.partition("backend_config=")[2]
        if length := json.loads(settings or "{}").get("known_trip_count"):
            return Cost(*(int(length["n"]) * x for x in body))
        passes, test = 1 + nested, walk(called["condition"], True)
        return Cost(passes * (body.launches + test.launches), passes * (body.waits + 1) + 1)

    return walk("ENTRY", False)
