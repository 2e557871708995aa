"""Read YAML as it was typed.

By YAML's own rules, No is false, 010 is 8, 5e-1 is text, and a leading ! vanishes. PyYAML first
builds a tree of nodes, each with a tag that gives its type, and then makes the values. We correct
the tags between those two steps, going by the key under which each value stands.
"""

import re
from typing import Any

from rankreg.batch.numbers import parse_number
from rankreg.plan.options import COLUMN_OPTIONS, SWITCHES
from rankreg.readers.packages import require

# These keys take true or false, so YAML's yes, no, on and off mean just that.
_BOOLEAN_KEYS = {*SWITCHES, "labels", "dayfirst"}
# These keys take text, even if it looks like a number.
_TEXT_KEYS = {
    "name",
    "data",
    "output",
    "sheet",
    "na_values",
    "columns",
    "regressor",
    *COLUMN_OPTIONS,
}
# These keys cannot be switched off, so No and Off are plain text.
_NO_IS_TEXT_KEYS = {"name", "data", "output", "sheet", "na_values", "columns", "covariates"}

_STANDARD_PREFIX = "tag:yaml.org,2002:"
_TEXT_TAG = _STANDARD_PREFIX + "str"
_MERGE_TAG = _STANDARD_PREFIX + "merge"
# These two tags are our own.
_NO_TAG = "no"
_NUMBER_TAG = "number"

# A number with an exponent, or one that starts with its decimal point. YAML misses most of them.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+|[-+]?\.\d+")
# YAML reads these in base 2, 8, 16 or 60, as in 0b10, 010, 0x10 and 1:30.
_OTHER_BASE = re.compile(r"[-+]?0[\dxob][\da-fA-F_]*|.*:.*")


class UnquotedNo(str):
    """No or Off, as the value of an option. It is false, unless a column has that name."""


def load_yaml(text: str) -> Any:
    """Return the plain data of a YAML document, or raise a ValueError that says what is wrong."""
    yaml = require("yaml", "reading a YAML config")

    class Loader(yaml.SafeLoader):  # type: ignore[misc, name-defined]
        """A subclass, so that our tags do not reach other users of PyYAML."""

    Loader.add_constructor(_NO_TAG, lambda _, node: UnquotedNo(node.value))
    Loader.add_constructor(_NUMBER_TAG, lambda _, node: parse_number(node.value))
    try:
        for token in yaml.scan(text, Loader):
            # Two marks, as in !!str, are a type that the user meant to give.
            if isinstance(token, yaml.TagToken) and token.value[0] != "!!":
                line = token.start_mark.line + 1
                raise ValueError(f"YAML would drop the ! on line {line}. Put that value in quotes")
        loader = Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _correct_tags(root, "", set())
        return loader.construct_document(root)
    except yaml.YAMLError as error:
        raise ValueError(error) from None


def _correct_tags(node: Any, key: str, visited: set[int]) -> None:
    """Correct the tags of a node that stands under `key`, and of all the nodes within it.

    `visited` has the ids of the nodes seen so far, since an alias can lead back to one of them.
    """
    if id(node) in visited:
        return
    visited.add(id(node))
    if node.id == "scalar":
        if not node.style:  # The value has no quotes.
            node.tag = _intended_tag(node.tag, node.value, key)
    elif node.id == "sequence":
        for item in node.value:
            _correct_tags(item, key, visited)
    else:
        _correct_mapping(node, key, visited)


def _correct_mapping(node: Any, outer_key: str, visited: set[int]) -> None:
    """Make every key text, and refuse one that stands twice, of which YAML would keep the last."""
    keys = set()
    for key_node, value_node in node.value:
        key = key_node.value if key_node.id == "scalar" else ""
        if key in keys:
            raise ValueError(f"{key!r} is set twice, on line {key_node.start_mark.line + 1}")
        keys.add(key)
        if key_node.id == "scalar" and key_node.tag != _MERGE_TAG:
            key_node.tag = _TEXT_TAG
        # The keys under covariates are the user's columns, and say nothing about the values.
        _correct_tags(value_node, outer_key if outer_key == "covariates" else key, visited)


def _intended_tag(tag: str, word: str, key: str) -> str:
    """Return the tag for an unquoted `word` under `key`, to which YAML has given `tag`."""
    kind = tag.removeprefix(_STANDARD_PREFIX)
    if kind == "bool" and word.lower() not in ("true", "false") and key not in _BOOLEAN_KEYS:
        if word.lower() in ("no", "off") and key not in _NO_IS_TEXT_KEYS:
            return _NO_TAG
        return _TEXT_TAG
    if kind == "null" and key == "na_values" and word.lower() == "null":
        return _TEXT_TAG
    if kind == "timestamp":
        return _TEXT_TAG
    if kind in ("int", "float") and (key in _TEXT_KEYS or _OTHER_BASE.fullmatch(word)):
        return _TEXT_TAG
    if kind in ("str", "float") and key not in _TEXT_KEYS and _NUMBER.fullmatch(word):
        return _NUMBER_TAG
    return tag
