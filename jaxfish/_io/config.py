"""TOML configs: reading them, the pieces they share, and plain messages for their faults."""

import math
import os
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from jaxfish._io.grid import decode
from jaxfish._io.source import Source, is_path, read_bytes
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish.inference._priors import Family, Prior

_M = TypeVar("_M", bound=BaseModel)


def _not_a_flag(value: object) -> Any:
    if isinstance(value, bool | str):
        raise ValueError(f"{value!r} is not a number. Write a number, without quotes")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Pair = tuple[Number, Number]
ConfigSource = str | os.PathLike[str] | Mapping[str, Any]


Names = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


def as_pair(value: object) -> object:
    """For a setting of two numbers, where one stands for both."""
    return value if isinstance(value, list | tuple) else (value, value)


def one_form(single: Any, table: Any) -> BeforeValidator:
    """For a key with two forms, so that a mistake is reported only for the one that was meant."""

    def validated(value: object) -> object:
        form = table if isinstance(value, Mapping) else single
        return pydantic.TypeAdapter(form).validate_python(value)

    return BeforeValidator(validated)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Growing(Section):
    """Settings that stored checkpoints are filed under. A key that is None is left out of their
    record, so a new key with that default does not orphan the checkpoints of earlier releases."""

    @pydantic.model_serializer(mode="wrap")
    def _without_unset(self, dump: Any) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value is not None}


class Extended(Section):
    """As ``Growing``, for settings whose record has always held None for the older keys."""

    later_keys: ClassVar[tuple[str, ...]]

    @pydantic.model_serializer(mode="wrap")
    def _without_unset(self, dump: Any) -> dict[str, Any]:
        return {k: x for k, x in dump(self).items() if x is not None or k not in self.later_keys}


class SourceSetting(Section):
    """A path, or a table with ``path`` and the settings of ``Source``."""

    path: Any
    sheet: Any = None
    columns: dict[str, str] = {}
    decimal: Literal[".", ","] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    se: "SourceSetting | None" = None
    only: list[str] | None = None
    areas: "SourceSetting | None" = None
    cv: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: object) -> Any:
        if isinstance(value, Source):
            return vars(value)
        return value if isinstance(value, Mapping) else {"path": value}

    @pydantic.field_serializer("path")
    def _path_as_text(self, path: Any) -> str:
        return str(path) if is_path(path) else "<table>"

    def source(self, folder: Path) -> Source:
        path = folder / self.path if is_path(self.path) else self.path
        others = {k: v.source(folder) for k, v in self if isinstance(v, SourceSetting)}
        settings: dict[str, Any] = vars(self) | others | {"path": path}
        return Source(**settings)


class PriorSetting(Section):
    """A bare number, which fixes the parameter, or one family with its two numbers."""

    fixed: Number | None = None
    uniform: Pair | None = None
    loguniform: Pair | None = None
    normal: Pair | None = None
    lognormal: Pair | None = None
    beta: Pair | None = None
    bounds: Pair | None = None
    span: Pair | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bare_number(cls, value: object) -> Any:
        if isinstance(value, list | tuple):
            raise ValueError(f"a list names no family. Write {{ uniform = {list(value)} }}")
        return value if isinstance(value, Mapping | BaseModel) else {"fixed": _not_a_flag(value)}

    @model_validator(mode="after")
    def _check(self) -> "PriorSetting":
        families = typing.get_args(Family)
        if sum(getattr(self, name) is not None for name in ("fixed", *families)) != 1:
            raise ValueError(f"give a number, or exactly one of {', '.join(families)}")
        for name in ("uniform", "loguniform", "bounds", "span"):
            if (pair := getattr(self, name)) and pair[0] >= pair[1]:
                raise ValueError(
                    f"the bounds {list(pair)} are reversed or equal. Put the lower one first, "
                    "or give a bare number to fix the parameter"
                )
        for name, wanted in (
            ("loguniform", "[lower, upper]"),
            ("lognormal", "[median, SD of the log]"),
            ("beta", "[shape a, shape b]"),
        ):
            if (pair := getattr(self, name)) and min(pair) <= 0:
                raise ValueError(f"{name} takes {wanted}, both above zero and not logged")
        if self.normal and self.normal[1] <= 0:
            raise ValueError("normal takes [mean, SD], with the SD above zero")
        if self.span and not self.beta:
            raise ValueError("span stretches a beta prior only. Use bounds to truncate")
        return self

    def resolve(self, key: str, low: float, high: float, ends: str = "[]") -> Prior | float:
        """The prior, truncated to the parameter's range. ``ends`` says which limits are allowed."""

        def allowed(x: float) -> bool:
            return low < x < high or (x == low and ends[0] == "[") or (x == high and ends[1] == "]")

        rule = f"{'above' if ends[0] == '(' else 'at least'} {low:g}"
        if high < math.inf:
            rule += f" and {'below' if ends[1] == ')' else 'at most'} {high:g}"
        stated = [self.fixed] if self.fixed is not None else self.uniform or self.loguniform or ()
        for value in stated:
            # A prior may start at a limit of zero: it never draws that very value.
            if not (allowed(value) or (self.fixed is None and value == low == 0)):
                raise InputError(f"{key}: {value:g} is out of range. Keep it {rule}.")
        if self.fixed is not None:
            return self.fixed
        family = next(name for name in typing.get_args(Family) if getattr(self, name))
        lower, upper = self.bounds or (low, high)
        a, b = getattr(self, family)
        prior = Prior(family, a, b, max(low, lower), min(high, upper), self.span or (0.0, 1.0))
        if prior.mass < 0.01:
            raise InputError(f"{key}: almost all of this prior is out of range. Keep it {rule}.")
        return prior


def read_config(config: ConfigSource, schema: type[_M], findings: Findings) -> tuple[_M, str, Path]:
    """Validate a TOML file or a mapping. Also returns its name, and the folder its paths are in."""
    content, name, folder = read_toml(config, findings)
    return validate(content, schema, name), name, folder


def read_toml(config: ConfigSource, findings: Findings) -> tuple[Mapping[str, Any], str, Path]:
    if isinstance(config, Mapping):
        return config, "the config", Path()
    if not is_path(config):
        raise InputError(f"config: got a {type(config).__name__}. Give a TOML file or a dict.")
    text = decode(read_bytes(config, findings), str(config), None, findings)
    text = re.sub(r"(?m)^[\w. \xa0]*=[ \xa0]*", lambda key: key[0].replace("\xa0", " "), text)
    try:
        return tomllib.loads(text), str(config), Path(config).parent
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write paths with / or in single quotes." if re.search(r'"[^"\n]*\\', text) else ""
        raise InputError(f"{config}: not valid TOML: {error}. Correct that line.{hint}") from None


def validate(content: Mapping[str, Any], schema: type[_M], name: str, section: str = "") -> _M:
    try:
        return schema.model_validate(content)
    except pydantic.ValidationError as error:
        raise InputError(*(_explain(e, schema, name, section) for e in error.errors())) from None


def _explain(error: Any, schema: type[BaseModel], name: str, section: str) -> str:
    location = error["loc"]
    # A number is a place in a list, unless it is a year that is a key.
    steps = (f"[{p + 1}]" if isinstance(p, int) and p < 1000 else f".{p}" for p in location)
    key = section + "".join(steps).removesuffix(".[key]")
    where = f"{name}, key '{key.lstrip('.')}'" if key else name
    if error["type"] == "extra_forbidden":
        known = _keys_at(schema, location[:-1])
        homes = [s for s in schema.model_fields if location[-1] in _keys_at(schema, (s,))]
        advice = f"It belongs in [{homes[0]}]." if homes else suggestion(str(location[-1]), known)
        return f"{where}: unknown key. {advice}"
    if error["type"] == "missing":
        return f"{where}: missing. Add it."
    if error["type"] == "value_error":
        return f"{where}: {error['ctx']['error']}."
    message = re.sub(r" or instance of \w+", "", error["msg"]).replace("Input", "it")
    return f"{where}: {str(error['input'])[:60]} is not allowed: {message}."


def _keys_at(schema: type[BaseModel], location: tuple[Any, ...]) -> list[str]:
    """The keys of the section that ``location`` leads to."""
    current: Any = schema
    entry_name_next = False
    for part in location:
        if entry_name_next or isinstance(part, int):
            entry_name_next = False
        elif current is not None and part in current.model_fields:
            annotation = current.model_fields[part].annotation
            current = _section_in(annotation)
            entry_name_next = typing.get_origin(annotation) is dict
    return list(current.model_fields) if current else []


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
