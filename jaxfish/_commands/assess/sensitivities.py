"""Sensitivity runs: the config of each, as changes to the base case's."""

from collections.abc import Mapping
from typing import Any

BASE = "base"


def changed(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Sections are merged. A key within one, such as a prior, is replaced whole."""
    merged = _merged(base, changes, ()) | {"diagnostics": False}
    return {key: value for key, value in merged.items() if key != "sensitivities"}


def _merged(
    base: Mapping[str, Any], changes: Mapping[str, Any], path: tuple[str, ...]
) -> dict[str, Any]:
    """``false`` removes a key that is not itself true or false."""
    merged, of_sections = dict(base), path in ((), ("fleets",), ("indices",))
    for key, value in changes.items():
        old = base.get(key)
        if value is False and not isinstance(old, bool | None) and key != "advice":
            del merged[key]
        elif of_sections and isinstance(old, Mapping) and isinstance(value, Mapping):
            merged[key] = _merged(old, value, (*path, key))
        else:
            merged[key] = value
    return merged
