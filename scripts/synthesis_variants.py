"""Variants of the Stock Synthesis example, which between them use the options that are built.

    python -m scripts.synthesis_variants [NAME...]

For each, jaxfish writes a parameter file, and both it and an ``ss3`` on the PATH work the model out
there. A variant replaces lines of the example, which it names by their comments.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxfish
from jaxfish._io.examples import shipped
from jaxfish._methods.stock_synthesis.inputs.files import read_files
from jaxfish._methods.stock_synthesis.stock_model import SynthesisModel
from jaxfish._runtime.errors import Findings
from scripts.synthesis_options import VARIANTS
from scripts.validate_stock_synthesis import LIMITS, gaps


def edited(folder: Path, edits: dict[str, str]) -> Path:
    """A copy of the example. In an edit, ``@`` stands for the line as it was."""
    shutil.copytree(shipped("examples") / "stock_synthesis", folder, dirs_exist_ok=True)
    texts = {path: path.read_text() for path in folder.glob("*.ss")}
    for comment, new in edits.items():
        line = re.compile(rf"^.* # {re.escape(comment)}$", re.MULTILINE)
        ((path, old),) = [(k, x) for k, text in texts.items() for x in line.findall(text)]
        texts[path] = texts[path].replace(f"\n{old}\n", f"\n{new.replace('@', old)}\n")
    for path, text in texts.items():
        path.write_text(text)
    return folder


def uneven_values(folder: Path) -> dict[str, float]:
    """The control file's, with deviations that are not zero and Fs that differ."""
    files = read_files(folder, Findings())
    values, sections = files.values.copy(), np.array([x.section for x in files.control.lines])
    wave = np.sin(1.7 * np.arange(len(values))) * (files.control.phases >= 0)
    for section in set(sections):
        own = sections == section
        if section.startswith(("recdev", "Fcast", "parm_dev")):
            values[own] += 0.3 * (wave[own] - wave[own].mean() * (section == "recdev1"))
        elif section == "F_rate":
            values[own] *= 1 + 0.3 * wave[own]
    return dict(zip(SynthesisModel(files, Findings()).value_names, values, strict=True))


def compare(name: str, folder: Path) -> bool:
    model = edited(folder / "model", VARIANTS[name])
    result = jaxfish.fit(model, method="evaluate", parameters=uneven_values(model))
    result.save(folder / "result")
    peer = edited(folder / "peer", VARIANTS[name] | {"start from a parameter file": "1"})
    shutil.copy(folder / "result" / "ss3.par", peer)
    command = "ss3", "-nohess", "-maxfn", "0", "-phase", "99"
    silent = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    subprocess.run(command, cwd=peer, check=True, timeout=60, **silent)
    own = gaps(result, (peer / "ss_summary.sso").read_text())
    over = [key for key, limit in LIMITS["evaluate"].items() if own[key] > limit]
    print(name, *(f"{k} {x:.2g}" for k, x in own.items()), *(f"OVER: {x}" for x in over), sep="  ")
    return not over


def main() -> None:
    if not shutil.which("ss3"):
        raise SystemExit("There is no ss3 on the PATH.")
    with tempfile.TemporaryDirectory() as scratch:
        agree = [compare(name, Path(scratch) / name) for name in sys.argv[1:] or VARIANTS]
    raise SystemExit(not all(agree))


if __name__ == "__main__":
    main()
