"""A config file's text to plain data."""

import tomllib
from pathlib import Path
from typing import Any

from rankreg.errors import RankregError
from rankreg.files.delimited import decode
from rankreg.files.packages import require
from rankreg.files.reading import read_bytes

MAX_BYTES = 2_000_000


def load(path: Path) -> Any:
    if path.suffix.lower() not in (".toml", ".yaml", ".yml"):
        raise RankregError(f"{path} is not a config: its name must end in .toml, .yaml or .yml")
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise RankregError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes. Split it.")
    content = read_bytes(str(path))
    try:
        text = decode(content, guess=False)
    except RankregError:
        raise RankregError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    try:
        return tomllib.loads(text) if path.suffix.lower() == ".toml" else _yaml(text)
    except RankregError:
        raise
    except (ValueError, RecursionError) as error:
        cure = " Put a path with backslashes in single quotes." if "\\" in text else ""
        raise RankregError(f"{path} cannot be parsed: {error}.{cure}") from None


def _yaml(text: str) -> Any:
    yaml = require("yaml", "reading a YAML config")
    try:
        _refuse_repeated_keys(yaml.compose(text, Loader=yaml.SafeLoader), set())
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(error) from None


def _refuse_repeated_keys(node: Any, visited: set[int]) -> None:
    """YAML would keep the last of two equal keys in silence."""
    if node is None or node.id == "scalar" or id(node) in visited:
        return
    visited.add(id(node))
    seen = set()
    for item in node.value:
        key, child = item if node.id == "mapping" else (None, item)
        if key is not None and key.id == "scalar":
            if key.value in seen:
                raise ValueError(f"{key.value!r} is set twice, on line {key.start_mark.line + 1}")
            seen.add(key.value)
        _refuse_repeated_keys(child, visited)
