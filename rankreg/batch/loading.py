"""Parse a config file into plain data: dicts, lists, text and numbers."""

import tomllib
from pathlib import Path
from typing import Any

from rankreg.batch.numbers import parse_number
from rankreg.batch.yaml_config import load_yaml
from rankreg.errors import RankregError
from rankreg.readers.encoding import detect_encoding, plain_text
from rankreg.readers.reading import opened

# This is room for the most models that a batch may have, at 200 bytes each.
MAX_BYTES = 2_000_000


def load_config(path: Path) -> Any:
    suffix = path.suffix.lower()
    if suffix not in (".toml", ".yaml", ".yml"):
        raise RankregError(f"{path} is not a config: its name must end in .toml, .yaml or .yml")
    text = _read_text(path)
    try:
        if suffix == ".toml":
            return tomllib.loads(text, parse_float=parse_number)
        return load_yaml(text)
    except RankregError:  # This is a ValueError too, but has its own cure.
        raise
    except (ValueError, RecursionError) as error:
        cure = " Put a path with backslashes in single quotes." if "\\" in text else ""
        raise RankregError(f"{path} cannot be parsed: {error}.{cure}") from None


def _read_text(path: Path) -> str:
    with opened(str(path)) as file:
        content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise RankregError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes. Split it.")
        file.seek(0)
        try:
            return plain_text(content.decode(detect_encoding(file, None, guess=False)))
        except RankregError:
            raise RankregError(f"{path} is not Unicode text. Save it as UTF-8.") from None
