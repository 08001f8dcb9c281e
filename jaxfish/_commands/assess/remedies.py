"""A stage words its remedies as flags. ``assess`` has none of them: it takes keys of its config."""

import re

_SECTIONS = {
    **dict.fromkeys(("method", "particles", "max-moves", "chains"), "sampling"),
    **dict.fromkeys(("model", "draws"), "combine"),
    **dict.fromkeys(("family", "mixture", "smooth", "factors"), "standardize"),
}
_FLAG = re.compile(
    r"(?<= )--(?:(?P<valued>method|model|smooth|factors) (?P<value>[^,]+?)(?=,|\.$|\. | if )"
    rf"|(?P<bare>{'|'.join(_SECTIONS)})\b)"
)


def in_keys(message: str) -> str:
    def key(found: re.Match[str]) -> str:
        flag = found["valued"] or found["bare"]
        value = f' = "{found["value"]}"' if found["value"] else " = true" * (flag == "mixture")
        return f"{_SECTIONS[flag]}.{flag.replace('-', '_')}{value}"

    return _FLAG.sub(key, message)
