"""A config's plain data to a list of jobs. Every mistake is found before anything is fitted."""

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
from rankreg.batch.measure_list import Request, checked_measures
from rankreg.batch.yaml_config import UnquotedNo
from rankreg.errors import RankregError, listing, suggestion
from rankreg.plan.backends import BACKENDS, METHOD_OPTIONS, backend_of
from rankreg.plan.compile import compile_plan
from rankreg.plan.needed import needed_columns
from rankreg.plan.options import COLUMN_OPTIONS, OPTION_NAMES, SAMPLE_OPTIONS
from rankreg.plan.samples import DESIGN_OPTIONS, Sample
from rankreg.readers.options import ReadOptions
from rankreg.readers.reading import opened, unreadable

MAX_JOBS = 10_000
_TOP_KEYS = ("data", "read", "output", "defaults", "models")
_SHARED_KEYS = ("formula", "data", "read", "measures", "vary", *OPTION_NAMES)
_UNSAFE = re.compile(
    r'(?i)[\0-\x1f\x7f<>:"/\\|?*%]|^[. ]|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).'
)


@dataclass(frozen=True)
class Source:
    path: str
    options: ReadOptions


@dataclass(frozen=True)
class SecondSource:
    """The file of against or impute_from, and its sampling design."""

    source: Source
    design: dict[str, Any]


@dataclass(frozen=True)
class Job:
    name: str
    formula: str
    source: Source
    options: dict[str, Any]
    measures: dict[str, Request]
    samples: dict[str, SecondSource]
    """The options that name a second file. They are not among `options`."""
    if_columns: dict[str, str]
    """Options that YAML gave as an unquoted No. They count only if a column has that name."""

    def needed(self) -> frozenset[str] | None:
        return None if self.if_columns else needed_columns(self.formula, self.options)

    def needed_from(self, key: str) -> frozenset[str] | None:
        own = {name: value for name, value in self.options.items() if name not in COLUMN_OPTIONS}
        return needed_columns(self.formula, own | self.samples[key].design, key)

    @property
    def file_name(self) -> str:
        """The name, with whatever a file system would read as more than a name written as %XX."""
        name = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", self.name)
        return system_path(f"./{name}.json").name


@dataclass(frozen=True)
class Config:
    output: Path
    jobs: tuple[Job, ...]


def checked_config(raw: Any, folder: Path) -> Config:
    """`folder` is what relative paths start from."""
    top = _table(raw, "the config", _TOP_KEYS)
    shared: dict[str, Any] = {key: top[key] for key in ("data", "read") if key in top}
    defaults = _over(shared, _table(top.get("defaults", {}), "[defaults]", _SHARED_KEYS))
    models = top.get("models")
    if not isinstance(models, list | tuple) or not models:
        raise RankregError("the config has no list of models. Start each with [[models]].")
    jobs, problems = list[Job](), list[str]()
    for number, model in enumerate(models, 1):
        name = model.get("name") if isinstance(model, Mapping) else None
        try:
            jobs += _jobs(model, defaults, folder, MAX_JOBS - len(jobs))
        except RankregError as error:
            problems.append(f"model {repr(name) if isinstance(name, str) else number}: {error}")
    report(problems or _unused(defaults, models, jobs) + _name_problems(jobs))
    return Config(folder / _path(top.get("output", "results"), "output"), tuple(jobs))


def report(problems: Sequence[str]) -> None:
    if problems:
        more = [f"... and {len(problems) - 10:,} more"] if len(problems) > 10 else []
        raise RankregError("\n\n".join([*problems[:10], *more]))


def _table(value: Any, what: str, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise RankregError(f"{what} must be a table of keys and values")
    for key in value:
        if key not in keys:
            cure = suggestion(str(key), keys) or f"It takes {listing(keys, 40) or 'none'}."
            cure = "Put it under [defaults]." if keys is _TOP_KEYS and key in _SHARED_KEYS else cure
            cure = "Move it to the top, above any [table]." if key in _TOP_KEYS else cure
            raise RankregError(f"{what} has the unknown key {key!r}. {cure}")
    return dict(value)


def _over(defaults: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Lay settings over their defaults. Tables add up key by key, but an empty one clears."""
    merged = {**defaults, **own}
    for key in defaults.keys() & own.keys():
        if isinstance(defaults[key], Mapping) and isinstance(own[key], Mapping) and own[key]:
            merged[key] = {**defaults[key], **own[key]}
    return merged


def _path(value: Any, key: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise RankregError(f'{key} must be a path, as in {key} = "name"')
    return system_path(value)


def _jobs(model: Any, defaults: Mapping[str, Any], folder: Path, room: int) -> Iterator[Job]:
    own = _table(model, "it", ("name", *_SHARED_KEYS))
    name = own.pop("name", None)
    if not isinstance(name, str) or not name.strip():
        raise RankregError('it needs a name, in quotes, as in name = "baseline"')
    vary = _table(_over(defaults, own).get("vary", {}), "vary", ("formula", "data", *OPTION_NAMES))
    varied_here = own.pop("vary", {})
    vary = {key: values for key, values in vary.items() if key in varied_here or key not in own}
    for key, values in vary.items():
        if not isinstance(values, list | tuple) or not values:
            raise RankregError(f"vary needs a list of values for {key}")
        if key in own:
            raise RankregError(f"{key} is both set and varied. Remove one.")
    if math.prod(map(len, vary.values())) > room:
        raise RankregError(f"it takes the batch past the limit of {MAX_JOBS:,} fits. Split it.")
    for choice in product(*(enumerate(values, 1) for values in vary.values())):
        varied = dict(zip(vary, choice, strict=True))
        suffix = "".join(f"_{key}={_brief(*pair)}" for key, pair in varied.items())
        yield _job(
            name + suffix, own | {key: pair[1] for key, pair in varied.items()}, defaults, folder
        )


def _brief(number: int, value: Any) -> str:
    """Name a varied value by itself if it is short and plain, and else by its place in the list."""
    is_plain = isinstance(value, str | int | float) and re.fullmatch(r"[\w.-]{1,30}", str(value))
    return str(value) if is_plain else f"#{number}"


def _job(name: str, own: dict[str, Any], defaults: Mapping[str, Any], folder: Path) -> Job:
    merged = _over(defaults, own)
    if "formula" not in merged or "data" not in merged:
        raise RankregError(f"it needs {'data' if 'formula' in merged else 'a formula'}")
    backend = backend_of(merged["formula"])
    # A default applies only to models that can use it. TOML has no null, so false stands for it.
    unusable = METHOD_OPTIONS - set(BACKENDS[backend].options) - own.keys()
    options = {
        key: value
        for key, value in merged.items()
        if key in OPTION_NAMES
        and key not in unusable
        and not isinstance(value, UnquotedNo)
        and (value is not False or key in ("anchor", "debias", "progress"))
    }
    samples = {
        key: _second_source(key, options[key], folder) for key in SAMPLE_OPTIONS if key in options
    }
    options |= {key: Sample(None, **own.design) for key, own in samples.items()}
    plan = compile_plan(merged["formula"], options)
    measures = checked_measures(merged.get("measures", []), plan, inherited="measures" not in own)
    needs_draws = any(request.needs_draws for request in measures.values())
    is_expected = needs_draws or not own.keys() & {"reps", "scheme"}
    if options.keys() & {"reps", "scheme"} and is_expected:
        # The draws are for a measure or for other models, so the coefficients need no warning.
        plan = compile_plan(merged["formula"], {**options, "inference": plan.inference})
    source = Source(_data(merged["data"], folder), ReadOptions.of(_read_options(merged)))
    chosen = {key: value for key, value in plan.options.chosen().items() if key not in samples}
    unquoted = {k: str(merged[k]) for k in COLUMN_OPTIONS if isinstance(merged.get(k), UnquotedNo)}
    return Job(name, plan.formula, source, chosen, measures, samples, unquoted)


def _second_source(key: str, value: Any, folder: Path) -> SecondSource:
    own = (
        _table(value, key, ("data", "read", *DESIGN_OPTIONS))
        if isinstance(value, Mapping)
        else {"data": value}
    )
    source = Source(_data(own.get("data"), folder, key), ReadOptions.of(_read_options(own)))
    return SecondSource(source, {name: own[name] for name in DESIGN_OPTIONS if name in own})


def _read_options(merged: Mapping[str, Any]) -> Mapping[str, Any]:
    options = merged.get("read", {})
    if not isinstance(options, Mapping):
        raise RankregError('read must be a table, as in read = { sep = ";" }')
    return options


def _data(value: Any, folder: Path, key: str = "data") -> str:
    if isinstance(value, str) and value.startswith("example:"):
        return opened(value).read().decode()
    path = folder / _path(value, key)
    try:
        path.stat()
    except OSError as error:
        raise unreadable(path, error) from None
    return str(path.resolve())


def _unused(defaults: Mapping[str, Any], models: Sequence[Any], jobs: Sequence[Job]) -> list[str]:
    used = {key for job in jobs for key in job.options}
    used |= {request.name for job in jobs for request in job.measures.values()}
    wanted = [key for key in defaults if key in METHOD_OPTIONS]
    if any("measures" not in model for model in models):
        wanted += [e["name"] if isinstance(e, Mapping) else e for e in defaults.get("measures", [])]
    return [
        f"[defaults] has {key}, which no model can use. Remove it."
        for key in wanted
        if key not in used
    ]


def _name_problems(jobs: Sequence[Job]) -> list[str]:
    problems, taken = [], dict[str, str]()
    for job in jobs:
        # Windows and macOS ignore case, and macOS the way that accents are encoded.
        key = unicodedata.normalize("NFC", job.file_name).casefold()
        if len(job.file_name.encode(errors="replace")) > 200:
            problems.append(f"the name {job.name[:40]!r}... is too long for a file. Shorten it.")
        elif key in taken:
            problems.append(
                f"the models {taken[key]!r} and {job.name!r} would share a file. Rename one."
            )
        taken[key] = job.name
    return problems
