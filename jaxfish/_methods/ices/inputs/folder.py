"""Which file of a folder holds what: by SAM's names, or else by an index file."""

import re
from pathlib import Path

from jaxfish._methods.ices.inputs.lowestoft import text_of
from jaxfish._runtime.errors import Findings, InputError

CONFIG = "model.cfg"
NEEDED = {
    "cn": "catch numbers",
    "cw": "catch weights",
    "sw": "stock weights",
    "nm": "natural mortality",
    "mo": "maturity",
    "survey": "surveys",
}
_OPTIONAL = ("pf", "pm", "lf", "lw", "dw")
# By the code on a file's second line. Where there is a whole catch, it replaces the landings.
_CODES = {2: "cn", 3: "cw", 4: "sw", 5: "nm", 6: "mo", 7: "pf", 8: "pm", 25: "cn", 26: "cw"}
_DISCARDS, _WHOLE_CATCH = 22, 25
_INDEX_BYTES, _LEAST_LISTED = 20_000, 5


def holds_a_stock(folder: Path) -> bool:
    return folder.is_dir() and bool(
        any(re.fullmatch(r"cn(_\w+)?\.dat", x.name.lower()) for x in folder.iterdir())
        or _indexes(folder)
    )


def files_in(folder: Path, findings: Findings) -> dict[str, Path]:
    """By SAM's name for each, and any ``CONFIG``."""
    names = _names(folder)
    if several := sorted(x for x in names if re.fullmatch(r"cn_(\d{5}|sum\w*)\.dat", x)):
        raise InputError(f"{_one(names, several[0])}: jaxfish does not have several catch fleets.")
    if "cn.dat" in names:
        roles = (x for x in (*NEEDED, *_OPTIONAL) if f"{x}.dat" in names)
        files = {role: _one(names, f"{role}.dat") for role in roles}
        missing = [f"{x}.dat, of the {what}" for x, what in NEEDED.items() if x not in files]
    else:
        files = _listed(folder, findings)
        missing = [f"file of the {what}" for x, what in NEEDED.items() if x not in files]
    if missing:
        raise InputError(*(f"{folder}: there is no {what}. Add it." for what in missing))
    if "tag.dat" in names:
        findings.warn(f"{_one(names, 'tag.dat')}: jaxfish does not have tags, so this is not used.")
    if CONFIG in names:
        return files | {CONFIG: _one(names, CONFIG)}
    if others := sorted(x for x in names if x.endswith(".cfg")):
        findings.warn(f"{_one(names, others[0])}: not used. To fit its model, name it {CONFIG}.")
    findings.note(f"{folder}: there is no {CONFIG}, so the model has SAM's defaults.")
    return files


def _names(folder: Path) -> dict[str, list[Path]]:
    names: dict[str, list[Path]] = {}
    for path in sorted(x for x in folder.iterdir() if x.is_file()):
        names.setdefault(path.name.lower(), []).append(path)
    return names


def _one(names: dict[str, list[Path]], name: str) -> Path:
    first, *others = names[name]
    if others:
        raise InputError(f"{first}: {others[0].name} differs only in its letters' case. Keep one.")
    return first


def _entries(path: Path) -> dict[int, str]:
    """By line, an index file's names, without the folders of whoever wrote it."""
    lines = enumerate(text_of(path, Findings()), 1)
    own = {k: re.split(r"[/\\]", x.strip(' \t"'))[-1].lower() for k, x in lines if k > 2}
    return {k: x for k, x in own.items() if x}


def _indexes(folder: Path) -> list[Path]:
    names = _names(folder)
    small = (x for paths in names.values() for x in paths if x.stat().st_size < _INDEX_BYTES)
    return [x for x in small if len(names.keys() & _entries(x).values()) >= _LEAST_LISTED]


def _listed(folder: Path, findings: Findings) -> dict[str, Path]:
    (index, *others), names = _indexes(folder), _names(folder)
    if others:
        raise InputError(f"{folder}: both {index.name} and {others[0].name} list files. Keep one.")
    text_of(index, findings)
    coded, surveys = dict[int, Path](), list[Path]()
    for line, name in _entries(index).items():
        if name not in names:
            findings.warn(f"{index}, line {line}: there is no {name} in this folder.")
        elif _holds_surveys(path := _one(names, name)):
            surveys.append(path)
        elif (code := _code(path)) in coded and code in _CODES:
            raise InputError(
                f"{path}, line 2: {coded[code].name} has the code {code} too, which says what a "
                "listed file holds. Correct it, or name the files as SAM does: cn.dat and so on."
            )
        else:
            coded[code] = path
    if _DISCARDS in coded and _WHOLE_CATCH not in coded:
        raise InputError(
            f"{index}: it has landings and discards, but no file of the whole catch numbers, whose "
            f"code is {_WHOLE_CATCH}. Add one."
        )
    files = {role: coded[code] for code, role in _CODES.items() if code in coded}
    if unused := [x.name for x in coded.values() if x not in files.values()]:
        findings.note(f"{index}: not used are {', '.join(unused)}.")
    surveys = surveys or [x for paths in names.values() for x in paths if _holds_surveys(x)]
    if len(surveys) > 1:
        raise InputError(
            f"{folder}: {surveys[0].name} and {surveys[1].name} hold surveys. Keep one."
        )
    return files | ({"survey": surveys[0]} if surveys else {})


def _head(path: Path) -> list[list[str]]:
    with path.open("rb") as file:
        lines = file.read(_INDEX_BYTES).decode("latin-1").splitlines()
    return [x.replace(",", " ").split() for k, x in enumerate(lines) if k < 2 or x.strip()][:5]


def _holds_surveys(path: Path) -> bool:
    *_, name, years, times = [list[str]()] * 5 + _head(path)
    numbers = all(re.fullmatch(r"[\d.]+", x) for x in years[:2] + times[:4])
    named = name and not name[0].isdigit() and path.suffix.lower() != ".cfg"
    return bool(named and len(years) > 1 and len(times) > 3 and numbers)


def _code(path: Path) -> int:
    words = [*_head(path), [], []][1]
    if len(words) < 2 or not re.fullmatch(r"\d{1,4}", words[1], re.ASCII):
        raise InputError(
            f"{path}, line 2: expected the code of the sexes, and that of its content."
        )
    return int(words[1])
