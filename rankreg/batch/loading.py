"""A config file's text to plain data."""

import tomllib
from pathlib import Path
from typing import Any

from rankreg.batch.yaml_config import load_yaml
from rankreg.errors import RankregError
from rankreg.readers.encoding import encoding_of, plain_text
from rankreg.readers.reading import opened

MAX_BYTES = 2_000_000


def load(path: Path) -> Any:
    if path.suffix.lower() not in (".toml", ".yaml", ".yml"):
        raise RankregError(f"{path} is not a config: its name must end in .toml, .yaml or .yml")
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise RankregError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes. Split it.")
    with opened(str(path)) as file:
        try:
            encoding = encoding_of(file, None, guess=False)
            file.seek(0)
            text = plain_text(file.read().decode(encoding))
        except RankregError:
            raise RankregError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    try:
        return tomllib.loads(text) if path.suffix.lower() == ".toml" else load_yaml(text)
    except RankregError:
        raise
    except (ValueError, RecursionError) as error:
        cure = " Put a path with backslashes in single quotes." if "\\" in text else ""
        raise RankregError(f"{path} cannot be parsed: {error}.{cure}") from None
