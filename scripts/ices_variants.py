"""Variants of the simulated ICES stock, which between them turn on every option that is built."""

import re
import shutil
from pathlib import Path

from scripts.ices_example import EXAMPLE

_NONE = "-1 -1 -1 -1 -1 -1"


def _rows(*rows: str) -> str:
    return "\n".join(x or _NONE for x in rows)


VARIANTS: dict[str, dict[str, str] | None] = {
    "plain": {},
    "defaults": None,
    "ricker": {"stockRecruitmentModelCode": "1", "corFlag": "0", "keyBiomassTreat": "-1 -1 -1 5"},
    "many": {
        "stockRecruitmentModelCode": "2",
        "corFlag": "1",
        "maxAgePlusGroup": "1 1 0 0",
        "obsCorStruct": '"ID" "AR" "US" "ID"',
        "keyQpow": _rows("", "0 0 -1 -1 -1 -1", "", "1 -1 -1 -1 -1 -1"),
        "predVarObsLink": _rows("", "0 0 0 0 0 -1", "", ""),
        "noScaledYears": "2",
        "keyScaledYears": "2005 2006",
        "keyParScaledYA": _rows("0 0 0 1 1 1", "-1 0 0 0 0 0"),
        "keyXtraSd": _rows(*(f"1 {year} 3 0" for year in range(2010, 2016))),
    },
    "periods": {
        "stockRecruitmentModelCode": "3",
        "constRecBreaks": "2001 2012.5",
        "corFlag": "4",
        "keyBiomassTreat": "-1 -1 -1 2",
    },
    "separable": {
        "stockRecruitmentModelCode": "62",
        "corFlag": "3",
        "keyBiomassTreat": "-1 -1 -1 6",
    },
    "no_plus_group": {
        "maxAgePlusGroup": "0",
        "keyLogFsta": _rows("-1 0 1 2 3 3", "", "", ""),
        "keyVarF": _rows("-1 0 1 1 1 1", "", "", ""),
        "keyVarObs": _rows("-1 0 0 0 0 0", "1 1 1 1 1 -1", "-1 2 2 2 -1 -1", "3 -1 -1 -1 -1 -1"),
        "keyBiomassTreat": "-1 -1 -1 1",
    },
    "mean_f": {"stockRecruitmentModelCode": "64", "keyBiomassTreat": "-1 -1 -1 10"},
    **{f"curve_{x}": {"stockRecruitmentModelCode": str(x)} for x in (61, 63, 66, 67)},
}
# The example's index is too unlike these to be fitted as one, so only their densities are compared.
UNFITTED = {f"treat_{x}": {"keyBiomassTreat": f"-1 -1 -1 {x}"} for x in (3, 4)}


def edited(folder: Path, keys: dict[str, str] | None) -> Path:
    """A copy of the example, with these keys in its configuration, or else without one."""
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    config = folder / "model.cfg"
    if keys is None:
        config.unlink()
        return folder
    kept = [x for x in re.split(r"(?m)^(?=\$)", config.read_text()) if x.split()[0][1:] not in keys]
    config.write_text("".join(kept + [f"\n${key}\n{text}\n" for key, text in keys.items()]))
    return folder
