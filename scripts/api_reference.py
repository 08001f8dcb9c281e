"""Write docs/api.md from the docstrings of the public names.

python -m scripts.api_reference
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import jaxfish

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_TOP = "# API reference\n\n`python -m scripts.api_reference` writes this page from the docstrings."


def reference() -> str:
    return "\n\n".join([_TOP, *_package(jaxfish)]) + "\n"


def _package(package: ModuleType) -> Iterator[str]:
    members = {name: getattr(package, name) for name in package.__all__}
    yield from (f"## `{package.__name__}`", _prose(inspect.getdoc(package) or ""))
    for name, member in members.items():
        if not inspect.ismodule(member):
            yield f"### `{name}`"
            yield from _entry(_definition(member))
    for member in filter(inspect.ismodule, members.values()):
        yield from _package(member)


def _definition(member: object) -> ast.FunctionDef | ast.ClassDef:
    """The top-level classes go by the package's name, so their source is looked up."""
    home = jaxfish._HOMES.get(member.__name__) if member.__module__ == "jaxfish" else None
    module = (
        inspect.getmodule(member) if home is None else __import__(f"jaxfish.{home}", fromlist="_")
    )
    nodes = ast.parse(inspect.getsource(module)).body
    return next(node for node in nodes if getattr(node, "name", "") == member.__name__)


def _entry(node: ast.FunctionDef | ast.ClassDef) -> Iterator[str]:
    if isinstance(node, ast.FunctionDef):
        lines = [_signature(node, node.name)]
    else:
        lines = [ast.unparse(x) for x in node.body if isinstance(x, ast.AnnAssign)]
        lines = [re.sub(r"field\(default=(.*?), \w+=.*\)", r"\1", x) for x in lines if x[0] != "_"]
        for method in (x for x in node.body if isinstance(x, ast.FunctionDef)):
            if method.name == "__init__" or not method.name.startswith("_"):
                lines.append(_signature(method, method.name.replace("__init__", node.name)))
    if lines:
        yield "```text\n" + "\n".join(lines) + "\n```"
    yield _prose(ast.get_docstring(node) or "")


def _signature(node: ast.FunctionDef, name: str) -> str:
    returns = ast.unparse(node.returns) if node.returns else "None"
    if any(ast.unparse(x) == "property" for x in node.decorator_list):
        return f"{name}: {returns}"
    text = f"{name}({re.sub(r'^self(, )?', '', ast.unparse(node.args))})"
    return textwrap.fill(
        text + f" -> {returns}" * (returns != "None"), 100, subsequent_indent="    "
    )


def _prose(docstring: str) -> str:
    text = re.sub(r"\n {8}", " ", docstring.replace("``", "`"))
    text = re.sub(r"(?m)^(Args|Attributes|Raises):$", r"\1:\n", text)
    return re.sub(r"(?m)^    (\S+):", r"- `\1`:", text)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
