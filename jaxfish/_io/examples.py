"""The configs that ship with the package."""

import shutil
from pathlib import Path
from typing import NamedTuple

from jaxfish._runtime.errors import InputError, choose


class Example(NamedTuple):
    description: str
    command: str  # with {} for the folder
    files: str | None = None  # the folder in configs/examples, if it is another's


EXAMPLES = {
    "assessment": Example("Simulated: from survey tows to catch advice.", "assess {}/assess.toml"),
    "simulated_survey": Example(
        "Simulated: the tows of that example alone.",
        "standardize {}/tows.csv --strata {}/strata.csv --species rockfish",
        "assessment",
    ),
    "simulated_stock": Example("Simulated: the test stock of Conn (2008).", "ssra {}/ssra.toml"),
    "catch_at_age": Example(
        "Simulated: two fleets and a survey, with ages and lengths.", "assess {}/assess.toml"
    ),
    "predators": Example(
        "Simulated: a model of your own, in which M rises with predators.",
        "assess {}/predators.py:model",
    ),
    "stock_synthesis": Example("Simulated: the files of a Stock Synthesis model.", "fit {}"),
    "ices": Example("Simulated: the files of an ICES stock, with SAM's model.cfg.", "assess {}"),
    "strategies": Example("Simulated: six harvest strategies in a closed loop.", "mse {}/mse.toml"),
    "mackerel_indices": Example(
        "Seven Spanish mackerel indices (Conn 2010, Table 2).", "combine {}/indices.csv"
    ),
    "simulated_rates": Example("Simulated: rates of increase of 40 stocks.", "meta {}/rates.csv"),
}


def shipped(kind: str) -> Path:
    """A folder of ``configs``, in an installed package or in a checkout."""
    installed = Path(__file__).parents[1] / "_configs"
    return (installed if installed.is_dir() else Path(__file__).parents[2] / "configs") / kind


def copy_example(name: str, folder: Path) -> None:
    """Copy an example out to edit. A file that has been edited is never replaced."""
    choose("example", name, EXAMPLES)
    files = sorted((shipped("examples") / (EXAMPLES[name].files or name)).iterdir())
    try:
        for file in files:
            if (folder / file.name).exists() and (
                folder / file.name
            ).read_bytes() != file.read_bytes():
                raise InputError(
                    f"{folder / file.name} exists, and differs. Choose another folder."
                )
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another."
        ) from None
