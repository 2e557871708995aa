"""YAML, read as it was typed. By its own rules No is false, 010 is 8, and a leading ! vanishes."""

import re
from typing import Any

from rankreg.readers.packages import require

_TAG = "tag:yaml.org,2002:"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+|[-+]?\.\d+")
_OTHER_BASE = re.compile(r"[-+]?0[\dxob][\da-fA-F_]*|.*:.*")
_FLAGS = {"anchor", "debias", "percentiles", "progress", "labels", "dayfirst"}
_TEXTS = {"name", "data", "output", "sheet", "na_values", "columns", "regressor"}
_TEXTS |= {"weights", "frequency", "cluster"}


class UnquotedNo(str):
    """No or Off, as the value of an option. It is false, unless a column has that name."""


def load_yaml(text: str) -> Any:
    yaml = require("yaml", "reading a YAML config")

    class Loader(yaml.SafeLoader):  # type: ignore[misc, name-defined]
        pass

    Loader.add_constructor("no", lambda _, node: UnquotedNo(node.value))
    try:
        for token in yaml.scan(text, Loader):
            if isinstance(token, yaml.TagToken) and token.value[0] != "!!":
                raise ValueError(
                    f"YAML would drop the ! on line {token.start_mark.line + 1}. Put that value "
                    "in quotes"
                )
        loader = Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _settle(root, "", set())
        return loader.construct_document(root)
    except yaml.YAMLError as error:
        raise ValueError(error) from None


def _settle(node: Any, key: str, visited: set[int]) -> None:
    """Give each value under `key` its type, and refuse a key that stands twice."""
    if id(node) in visited:
        return
    visited.add(id(node))
    if node.id == "scalar":
        node.tag = node.tag if node.style else _tag(node.tag, node.value, key)
    elif node.id == "sequence":
        for item in node.value:
            _settle(item, key, visited)
    else:
        seen = set()
        for name, value in node.value:
            word = name.value if name.id == "scalar" else ""
            if word in seen:
                raise ValueError(f"{word!r} is set twice, on line {name.start_mark.line + 1}")
            seen.add(word)
            if name.id == "scalar" and name.tag != _TAG + "merge":
                name.tag = _TAG + "str"
            # The keys under covariates are the user's own columns.
            _settle(value, key if key == "covariates" else word, visited)


def _tag(tag: str, word: str, key: str) -> str:
    kind = tag.removeprefix(_TAG)
    if kind == "bool" and word.lower() not in ("true", "false") and key not in _FLAGS:
        is_label = key in ("name", "sheet", "na_values", "columns", "covariates", "data", "output")
        return "no" if word.lower() in ("no", "off") and not is_label else _TAG + "str"
    if kind == "null" and key == "na_values" and word.lower() == "null":
        return _TAG + "str"
    if kind == "timestamp" or (
        kind in ("int", "float") and (key in _TEXTS or _OTHER_BASE.fullmatch(word))
    ):
        return _TAG + "str"
    return (
        _TAG + "float" if kind == "str" and key not in _TEXTS and _NUMBER.fullmatch(word) else tag
    )
