"""A result folder holds one fit, whole. No input, and no file of anyone else's, is replaced."""

import filecmp
import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish._io.swap import Writer, staged, swap_in
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import say

MANIFEST = "run.json"
STARTER = "starter.ss"  # which marks the folder of a Stock Synthesis model
_STAGES = ("standardize", "combine", "ssra", "fit", "diagnostics", "sensitivities")
_FITS = {"ssra", "fit", "assess"}  # one kind of result, in that any may replace another

Checksums = Mapping[str, str | None]  # of a run's inputs, by path. None matches any content


class Contents(NamedTuple):
    writers: Mapping[str, Writer]
    manifest: dict[str, Any]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The folder's ``run.json``, if jaxfish wrote it."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    ours = isinstance(manifest, dict) and {"format_version", "files", "command"} <= manifest.keys()
    return manifest if ours else None


def check_writable(
    folder: Path, names: Iterable[str] = (), inputs: Checksums | None = None
) -> None:
    """Refuse a folder that cannot be written, or where ``names`` would replace someone's file."""
    existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to. Choose another --out.")
    for model in (Path(x).parent for x in inputs or () if Path(x).name == STARTER):
        if (model / STARTER).is_file() and folder.resolve().is_relative_to(model.resolve()):
            raise InputError(
                f"{folder}: this is in the folder of the model, to which jaxfish never writes. "
                "Choose another --out."
            )
    manifest = read_manifest(folder)
    ours = {MANIFEST, *_files(manifest)} if manifest else ()
    for name in (MANIFEST, *names):
        if _is_input(folder / name, inputs or {}):
            raise _replaces_input(folder / name)
        if os.path.lexists(folder / name) and name not in ours:
            raise InputError(
                f"{folder / name}: jaxfish did not write this file, and will not replace it. "
                "Move it, or choose another --out."
            )


def check_kind(folder: Path, command: str, inputs: Iterable[str | Path]) -> None:
    """Refuse a folder that holds another kind of result, unless that is a step on the way."""
    if (old := _other_kind(folder, command)) and not _builds_on(folder, old, inputs):
        raise InputError(
            f"{folder}: this holds a result of {old['command']}, which one of {command} would "
            "replace. Choose another --out, or ask for that with --overwrite."
        )


def _other_kind(folder: Path, command: str) -> dict[str, Any] | None:
    """The manifest of such a result."""
    old = read_manifest(folder)
    return (
        old
        if old and old["command"] != command and not {old["command"], command} <= _FITS
        else None
    )


def _builds_on(folder: Path, old: dict[str, Any], inputs: Iterable[str | Path]) -> bool:
    """Whether a run reads the index that is in its own result folder."""
    own = {(folder / name).resolve() for name in old["files"]}
    return old["command"] not in _FITS and any(Path(x).resolve() in own for x in inputs)


def _set_aside(folder: Path, new: dict[str, Any], inputs: Checksums) -> dict[str, Writer]:
    """A whole copy of a result that the new one is built on."""
    if not (old := _other_kind(folder, new["command"])) or not _builds_on(folder, old, inputs):
        return {}
    aside, names = f"earlier_{old['command']}", _present(folder, {MANIFEST, *old["files"]})
    check_writable(folder / aside, names)
    say(f"The result of {old['command']} that was in {folder} is kept in {folder / aside}.", False)
    return {f"{aside}/{name}": partial(_copy, folder / name) for name in names}


def _copy(source: Path, target: Path) -> None:
    shutil.copyfile(source, target)


def write_folder(folder: Path, contents: Contents, stages: Mapping[str, Contents] = {}) -> None:
    """Write a result, with a subfolder for each of ``stages``, or else change nothing."""
    inputs = contents.manifest.get("input_checksums", {})
    writers = _set_aside(folder, contents.manifest, inputs)
    stale = _outdated_stages(folder, contents.manifest, stages, inputs)
    for prefix, own in {**{f"{name}/": own for name, own in stages.items()}, "": contents}.items():
        check_writable(folder / prefix, own.writers)
        gone, kept = _leftovers(folder / prefix, own, inputs)
        manifest = own.manifest | {"files": sorted(own.writers), "earlier_files": kept}
        writers |= {prefix + name: write for name, write in own.writers.items()}
        writers[prefix + MANIFEST] = _json_writer(manifest)
        stale += [prefix + name for name in gone]
    try:
        with staged(folder, writers) as new:
            for name in writers:
                path = folder / name
                if _is_input(path, inputs) and not filecmp.cmp(path, new / name, shallow=False):
                    raise _replaces_input(path)
            _link_twins(new, folder, list(writers), _kept_stages(folder, [*writers, *stale]))
            swap_in(new, folder, list(writers), stale)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror or error}). Earlier results there are "
            "unchanged. Free some space, or choose another --out."
        ) from None
    if others := [name for name in kept if not _is_input(folder / name, inputs)]:
        others.sort(key=lambda name: "/" in name)
        names = ", ".join(others[:12]) + f" and {len(others) - 12} more" * (len(others) > 12)
        say(
            f"warning folder: {folder} also holds files of an earlier run, which are no part of "
            f"this result: {names}. Move or delete them.",
            False,
        )


def _kept_stages(folder: Path, changing: Collection[str]) -> list[str]:
    manifests = {stage: read_manifest(folder / stage) or {"files": ()} for stage in _STAGES}
    names = (f"{stage}/{name}" for stage, own in manifests.items() for name in own["files"])
    return _present(folder, set(names) - set(changing))


def _link_twins(new: Path, folder: Path, names: list[str], kept: list[str]) -> None:
    """A file with another's content becomes a second name of it, if the file system allows."""
    by_size: dict[int, list[Path]] = {}
    for path in [*(folder / name for name in kept), *(new / name for name in names)]:
        alike = by_size.setdefault(path.stat().st_size, [])
        twin = next((x for x in alike if filecmp.cmp(x, path, shallow=False)), None)
        if twin and path.is_relative_to(new):
            with suppress(OSError, NotImplementedError):
                os.link(twin, link := new / ".link")
                link.replace(path)
        else:
            alike.append(path)


def _files(manifest: dict[str, Any]) -> set[str]:
    return {*manifest["files"], *manifest.get("earlier_files", ())}


def _present(folder: Path, names: Iterable[str]) -> list[str]:
    paths = {name: (folder / name).resolve() for name in sorted(names)}
    return [
        n for n, path in paths.items() if path.is_file() and path.is_relative_to(folder.resolve())
    ]


def _leftovers(folder: Path, new: Contents, inputs: Checksums) -> tuple[list[str], list[str]]:
    """The last run's files that this one does not replace: those to remove, and those to keep.

    Those of the same command would pass for part of the new result, and old advice for its advice.
    Any other command's may be a step on the user's way, and stay. So does every input.
    """
    if (old := read_manifest(folder)) is None:
        return [], []
    outdated = old["command"] in (new.manifest["command"], *_FITS)
    left = _present(folder, _files(old) - set(new.writers))
    gone = [n for n in left if outdated and n in old["files"] and not _is_input(folder / n, inputs)]
    return gone, [name for name in left if name not in gone]


def _outdated_stages(
    folder: Path, new: dict[str, Any], replaced: Iterable[str], inputs: Checksums
) -> list[str]:
    """The files of an earlier assessment's stages that the new result is not made of."""
    old, stale = read_manifest(folder) or {}, []
    for name in set(_STAGES) - set(replaced):
        stage = read_manifest(folder / name) or {}
        if "fingerprint" not in stage or not (name in old.get("stages", ()) or "stages" in new):
            continue
        entry = new.get("stages", {}).get(name)
        # A result stored without its stages' fingerprints owns them if it is being saved again.
        same_run = entry is not None and new.get("seconds") == old.get("seconds")
        own = same_run or stage["fingerprint"] in (
            (entry or {}).get("fingerprint"),
            new.get("fingerprint"),
        )
        files = [f"{name}/{file}" for file in _present(folder / name, {MANIFEST, *_files(stage)})]
        if not own and not any(_is_input(folder / file, inputs) for file in files):
            stale += files
    return stale


def _is_input(path: Path, inputs: Checksums) -> bool:
    """An input's path may be relative to a working folder that has since changed."""
    if not path.is_file():
        return False
    for name, checksum in inputs.items():
        try:
            same = path.samefile(name)
        except (OSError, ValueError):
            same = checksum is not None and Path(name).name == path.name
        if same and checksum in (None, hashlib.sha256(path.read_bytes()).hexdigest()):
            return True
    return False


def _replaces_input(path: Path) -> InputError:
    return InputError(
        f"{path}: this is an input of the run, and its result would replace it. Move it out of "
        "the result folder, or choose another --out."
    )


def _json_writer(manifest: dict[str, Any]) -> Writer:
    text = json.dumps(manifest, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    return lambda path: path.write_text(text, "utf-8")
