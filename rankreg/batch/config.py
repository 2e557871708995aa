"""Turn a config's plain data into a list of jobs, and find every mistake before any fit."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from rankreg._utils.writing import system_path
from rankreg.batch.jobs import Job, SecondSample, Source
from rankreg.batch.measure_list import checked_measures
from rankreg.batch.yaml_config import UnquotedNo
from rankreg.errors import RankregError, listing, suggestion
from rankreg.plan.backends import backend_of
from rankreg.plan.compile import compile_plan
from rankreg.plan.options import (
    COLUMN_OPTIONS,
    DESIGN_OPTIONS,
    DRAW_OPTIONS,
    OPTION_NAMES,
    OPTIONS,
    SAMPLE_OPTIONS,
    SWITCHES,
    Options,
    is_used_by,
)
from rankreg.plan.samples import Sample
from rankreg.readers.options import ReadOptions
from rankreg.readers.parquet_files import ParquetFiles, names_several
from rankreg.readers.reading import opened, unreadable

# A few lists under `vary` multiply quickly. More fits than this are probably a mistake.
MAX_JOBS = 10_000
# A mistake in the defaults recurs in every model, and this many show the pattern.
_MAX_PROBLEMS_SHOWN = 10
# Most file systems allow 255 bytes. The rest is room for a suffix such as that of a backup.
_MAX_FILE_NAME_BYTES = 200

# The keys that each table of a config takes.
_TOP_KEYS = ("data", "read", "output", "defaults", "models")
_DEFAULTS_KEYS = ("formula", "data", "read", "measures", "vary", *OPTION_NAMES)
_MODEL_KEYS = ("name", *_DEFAULTS_KEYS)
_VARY_KEYS = ("formula", "data", *OPTION_NAMES)
_SECOND_SAMPLE_KEYS = ("data", "read", *DESIGN_OPTIONS)

# TOML has no null, so false stands for "not set". For these options, False is a value of its own.
_FALSE_IS_A_VALUE = tuple(name for name in SWITCHES if getattr(Options, name) is not False)
# These options describe bootstrap draws.
_DRAW_OPTIONS = frozenset(DRAW_OPTIONS)


@dataclass(frozen=True)
class Config:
    output: Path
    jobs: tuple[Job, ...]


def checked_config(raw: Any, folder: Path) -> Config:
    """Return the output folder and the jobs of a config. Relative paths start from `folder`."""
    top = _checked_table(raw, "the config", _TOP_KEYS)
    defaults = _merged(
        {key: top[key] for key in ("data", "read") if key in top},
        _checked_table(top.get("defaults", {}), "[defaults]", _DEFAULTS_KEYS),
    )
    models = top.get("models")
    if not isinstance(models, list | tuple) or not models:
        raise RankregError("the config has no list of models. Start each with [[models]].")
    jobs: list[Job] = []
    problems = []
    for number, model in enumerate(models, 1):
        try:
            jobs += _jobs_of_model(model, defaults, folder, most_jobs=MAX_JOBS - len(jobs))
        except RankregError as error:
            name = model.get("name") if isinstance(model, Mapping) else None
            problems.append(f"model {repr(name) if isinstance(name, str) else number}: {error}")
    raise_problems(problems)
    raise_problems(_unused_defaults(defaults, models, jobs) + _file_name_problems(jobs))
    return Config(folder / _checked_path(top.get("output", "results"), "output"), tuple(jobs))


def raise_problems(problems: Sequence[str]) -> None:
    """Raise one error that lists the problems, if there are any."""
    if not problems:
        return
    shown = list(problems[:_MAX_PROBLEMS_SHOWN])
    if len(problems) > len(shown):
        shown.append(f"... and {len(problems) - len(shown):,} more")
    raise RankregError("\n\n".join(shown))


def _checked_table(value: Any, subject: str, keys: Sequence[str]) -> dict[str, Any]:
    """Return a copy of a table that may have only these keys. Messages call it `subject`."""
    if not isinstance(value, Mapping):
        raise RankregError(f"{subject} must be a table of keys and values")
    for key in value:
        if key not in keys:
            raise RankregError(f"{subject} has the unknown key {key!r}. {_key_cure(key, keys)}")
    return dict(value)


def _key_cure(key: Any, keys: Sequence[str]) -> str:
    if key in _TOP_KEYS:
        return "Move it to the top, above any [table]."
    if keys == _TOP_KEYS and key in _DEFAULTS_KEYS:
        return "Put it under [defaults]."
    return suggestion(str(key), keys) or f"It takes {listing(keys, 40)}."


def _merged(defaults: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Lay settings over their defaults. Inner tables merge key by key, but an empty one clears."""
    merged = {**defaults, **settings}
    for key, value in settings.items():
        if key in ("replicates", "plausible_values"):  # their keys only make sense together
            continue
        if isinstance(value, Mapping) and value and isinstance(defaults.get(key), Mapping):
            merged[key] = {**defaults[key], **value}
    return merged


def _checked_path(value: Any, key: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise RankregError(f'{key} must be a path, as in {key} = "name"')
    return system_path(value)


def _jobs_of_model(
    model: Any, defaults: Mapping[str, Any], folder: Path, most_jobs: int
) -> Iterator[Job]:
    """Yield a job for each combination of the values under `vary`, or one if nothing varies."""
    settings = _checked_table(model, "it", _MODEL_KEYS)
    name = settings.pop("name", None)
    if not isinstance(name, str) or not name.strip():
        raise RankregError('it needs a name, in quotes, as in name = "baseline"')
    vary = _checked_vary(settings, defaults)
    if math.prod(map(len, vary.values())) > most_jobs:
        raise RankregError(f"it takes the batch past the limit of {MAX_JOBS:,} fits. Split it.")
    for combination in product(*(enumerate(values, 1) for values in vary.values())):
        variant = dict(settings)
        variant_name = name
        for key, (position, value) in zip(vary, combination, strict=True):
            variant[key] = value
            variant_name += f"_{key}={_value_label(value, position)}"
        yield _job(variant_name, variant, defaults, folder)


def _checked_vary(settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the list of values for each key that varies in a model with these settings."""
    vary = {}
    listed = _checked_table(_merged(defaults, settings).get("vary", {}), "vary", _VARY_KEYS)
    for key, values in listed.items():
        if key in settings and key not in settings.get("vary", {}):
            continue  # The defaults vary this key, but the model fixes it.
        if not isinstance(values, list | tuple) or not values:
            raise RankregError(f"vary needs a list of values for {key}")
        if key in settings:
            raise RankregError(f"{key} is both set and varied. Remove one.")
        vary[key] = values
    return vary


def _value_label(value: Any, position: int) -> str:
    """Name a varied value by itself if it is short and plain, and else by its place in the list."""
    if isinstance(value, str | int | float) and re.fullmatch(r"[\w.-]{1,30}", str(value)):
        return str(value)
    return f"#{position}"


def _job(name: str, settings: Mapping[str, Any], defaults: Mapping[str, Any], folder: Path) -> Job:
    """Check one fit as far as that is possible without data. `settings` are the model's own."""
    merged = _merged(defaults, settings)
    if "formula" not in merged:
        raise RankregError("it needs a formula")
    if "data" not in merged:
        raise RankregError("it needs data")
    options = _fit_options(merged, settings)
    second_samples = {
        key: _second_sample(key, options[key], folder) for key in SAMPLE_OPTIONS if key in options
    }
    # A plan needs only the design of a second sample, and not yet its table.
    options |= {key: Sample(None, **sample.design) for key, sample in second_samples.items()}
    plan = compile_plan(merged["formula"], options)
    measures = checked_measures(
        merged.get("measures", []), plan, inherited="measures" not in settings
    )

    # A fit with analytic errors warns that reps and scheme are not used for its coefficients.
    # If they serve a measure, or are defaults for other models, that is intended. Stating the
    # kind of inference says so.
    serve_a_measure = any(request.needs_draws for request in measures.values())
    are_defaults = _DRAW_OPTIONS.isdisjoint(settings)
    if _DRAW_OPTIONS.intersection(options) and (serve_a_measure or are_defaults):
        plan = compile_plan(merged["formula"], {**options, "inference": plan.inference})

    chosen = plan.options.chosen()
    return Job(
        name=name,
        formula=plan.formula,
        source=_source(merged, "data", folder),
        options={key: value for key, value in chosen.items() if key not in second_samples},
        second_samples=second_samples,
        options_if_column={
            key: str(merged[key])
            for key in COLUMN_OPTIONS
            if isinstance(merged.get(key), UnquotedNo)
        },
        measures=measures,
    )


def _fit_options(merged: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options of fit() from `merged`, which is a model's `settings` over the defaults."""
    backend = backend_of(merged["formula"])
    options = {}
    for key, value in merged.items():
        if key not in OPTION_NAMES:
            continue
        if not is_used_by(key, backend) and key not in settings:
            continue  # A default applies only to the models that can use it.
        if isinstance(value, UnquotedNo) or (value is False and key not in _FALSE_IS_A_VALUE):
            continue  # The model switches a default off.
        options[key] = value
    if "replicates" in options:  # they take the place of the draws that the defaults describe
        unused = _DRAW_OPTIONS - settings.keys()
        options = {key: value for key, value in options.items() if key not in unused}
    return options


def _second_sample(key: str, value: Any, folder: Path) -> SecondSample:
    """Read the value of against or impute_from, which is a path or a table."""
    if not isinstance(value, Mapping):
        value = {"data": value}
    settings = _checked_table(value, key, _SECOND_SAMPLE_KEYS)
    design = {name: settings[name] for name in DESIGN_OPTIONS if name in settings}
    return SecondSample(_source(settings, key, folder), design)


def _source(settings: Mapping[str, Any], key: str, folder: Path) -> Source:
    """Return the file that the settings `data` and `read` describe. Messages call it `key`."""
    path = _data_path(settings.get("data"), key, folder)
    read_options = settings.get("read", {})
    if not isinstance(read_options, Mapping):
        raise RankregError('read must be a table, as in read = { sep = ";" }')
    return Source(path, ReadOptions.of(read_options))


def _data_path(value: Any, key: str, folder: Path) -> str:
    """Return the name of an example, or the absolute path of one or more files that exist."""
    if isinstance(value, str) and value.startswith("example:"):
        opened(value).close()  # This raises if there is no such example.
        return value
    path = folder / _checked_path(value, key)
    if names_several(path):
        ParquetFiles.at(path)  # This raises if no Parquet file is there.
        return str(path.resolve())
    try:
        path.stat()
    except OSError as error:
        raise unreadable(path, error) from None
    return str(path.resolve())


def _unused_defaults(
    defaults: Mapping[str, Any], models: Sequence[Any], jobs: Sequence[Job]
) -> list[str]:
    """Return a message for each default option or measure that applies to none of the models."""
    used = {key for job in jobs for key in job.options}
    used |= {request.name for job in jobs for request in job.measures.values()}
    offered = [key for key in defaults if key in OPTIONS and OPTIONS[key].backends]
    if any("measures" not in model for model in models):
        for entry in defaults.get("measures", []):
            offered.append(entry["name"] if isinstance(entry, Mapping) else entry)
    return [
        f"[defaults] has {key}, which no model can use. Remove it."
        for key in offered
        if key not in used
    ]


def _file_name_problems(jobs: Sequence[Job]) -> list[str]:
    problems = []
    job_of_file: dict[str, str] = {}
    for job in jobs:
        # Windows and macOS ignore case, and macOS the way that accents are encoded.
        file = unicodedata.normalize("NFC", job.file_name).casefold()
        if len(job.file_name.encode(errors="replace")) > _MAX_FILE_NAME_BYTES:
            problems.append(f"the name {job.name[:40]!r}... is too long for a file. Shorten it.")
        elif file in job_of_file:
            problems.append(
                f"the models {job_of_file[file]!r} and {job.name!r} would share a file. Rename one."
            )
        job_of_file[file] = job.name
    return problems
