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
    def key(match: re.Match[str]) -> str:
        flag = match["valued"] or match["bare"]
        value = f' = "{match["value"]}"' if match["value"] else " = true" * (flag == "mixture")
        return f"{_SECTIONS[flag]}.{flag.replace('-', '_')}{value}"

    return _FLAG.sub(key, message)
