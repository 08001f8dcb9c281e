"""Public names that are imported on first use, so that nobody waits for what they do not need."""

from collections.abc import Callable, Mapping
from importlib import import_module


def lazily(package: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """A ``__getattr__`` for a package. ``homes`` gives each name's module within jaxfish."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        module = import_module(f"jaxfish.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return find
