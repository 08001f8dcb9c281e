"""A parameter file, such as ``ss3.par``."""

import re
from collections import Counter

import numpy as np

from jaxfish._io.stock_synthesis.words import Words
from jaxfish._methods.stock_synthesis.inputs.control import Control
from jaxfish._runtime.errors import Findings

_HEADING = re.compile(r"\s*#\s*(\w+)(\[\d+\])?:\s*")
_NOT_PARAMETERS = ("dummy_parm", "checksum999")
_NAMED = 5


def read_parameters(text: str, name: str, control: Control, findings: Findings) -> np.ndarray:
    """Every value, fixed ones too, as Stock Synthesis takes them."""
    words, lines = Words(text, name), control.lines
    sections, section = {}, ""
    for number, line in enumerate(text.split("\n"), 1):
        if heading := _HEADING.fullmatch(line):
            section = heading[1].replace("SR_parm", "SRparm") + (heading[2] or "") * (
                heading[1] == "parm_dev"
            )
        sections[number] = section
    wanted = Counter(line.section for line in lines)
    stated = []
    while words:
        value, section = words.number("a parameter's value"), sections[words.line]
        idle = section == "Fcast_impl_error" and not value and section not in wanted
        if section not in _NOT_PARAMETERS and not idle:
            stated.append((value, section, words.line))
    if not any(sections.values()):
        raise words.lost(
            "a parameter file with Stock Synthesis's headings, such as '# MGparm[1]:'", 1
        )
    counts = Counter(section for _, section, _ in stated)
    for section in wanted | counts:
        if counts[section] != wanted[section]:
            raise words.wrong(
                f"this has {counts[section]} values of {section}, and {control.words.name} has "
                f"{wanted[section]}. The file is cut short, or is of another model.",
                next((at for _, own, at in stated if own == section), words.line),
            )
    differing = []
    for own, phase, (value, section, at) in zip(lines, control.phases, stated, strict=True):
        same = np.isclose(value, own.initial, rtol=1e-5, atol=0)
        if section != own.section or (own.structural and not same):
            raise words.wrong(
                f"this is not the {own.label} of {control.words.name}. The file is of "
                "another model.",
                at,
            )
        if (
            phase >= 0
            and not own.set_by_data
            and not own.section.startswith("recdev1")
            and not own.low <= value <= own.high
        ):
            raise words.wrong(
                f"{own.label} is {value:g}, outside its bounds of {own.low:g} and {own.high:g}.", at
            )
        differing += [(at, own.label)] * bool(own.phase < 0 and not (same or own.set_by_data))
    if differing:
        labels = ", ".join(label for _, label in differing[:_NAMED]) + " and more" * (
            len(differing) > _NAMED
        )
        findings.warn(
            f"{words.at(differing[0][0])}: {control.words.name} fixes {labels} at other values. "
            "Those of this file are used, as Stock Synthesis would."
        )
    return np.array([value for value, _, _ in stated])
