"""The study file: TOML, one key for each setting, with paths relative to the file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from jaxwdar.errors import InputError
from jaxwdar.study.settings import PATH_KEYS, SETTINGS, Study, as_list, is_toml, suggestion
from jaxwdar.study.sources import is_builtin, is_problem
from jaxwdar.text import evident_encoding

FORMAT_VERSION = 2
# What a feeder's study file of version 1 means where it is silent, so that it repeats its run.
VERSION_1_DEFAULTS = {"load_days": "reused", "zones": "none", "regulators": "held"}
LARGEST_BYTES = 2**22
_KEYS = ("format_version", "source", *SETTINGS)


def load_study(source: Any, **overrides: Any) -> Study:
    """Make a `Study` from any source, without reading its feeder, sun or load.

    Args:
        source: A study file (`.toml`), a `Study`, or any source that a `Study` takes.
        **overrides: Settings, by their study-file keys. They replace those of the source.

    Returns:
        The study. Paths from a study file are taken relative to that file.

    Raises:
        InputError: The file cannot be read, or a setting is unknown or out of range.
    """
    if isinstance(source, Study):
        return source.replace(**overrides)
    if not is_toml(source):
        return Study.of(source, **overrides)
    path = Path(source)
    text = _read_text(path)
    stored = _settings(path, text)
    settings = stored | overrides
    try:
        return Study.of(settings.pop("source"), **settings)
    except InputError as error:
        key = re.split(r"\W", str(error))[0]
        if key in overrides:
            raise
        raise InputError(f"{_place(path, text, key)}: {error}") from None


def study_text(study: Study, folder: Path) -> str:
    """The study as a file that is to stand in `folder`. Its inputs must all be paths."""
    settings = {"source": study.source, **study.settings(), "out": None}
    for key in ("pv", "load"):
        settings[key] = [_relative(path, folder) for path in as_list(settings[key])] or None
    if not is_builtin(study.source):
        settings["source"] = _relative(study.source, folder)
    if study.inverter is not None and is_toml(study.inverter):
        settings["inverter"] = _relative(study.inverter, folder)
    given = {key: value for key, value in settings.items() if value is not None}
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **given})


def _relative(path: str | os.PathLike[str], folder: Path) -> str:
    whole = Path(path).absolute()
    whole = whole.parent.resolve() / whole.name
    # Paths that share only the root are more likely to stay put than to move together.
    if whole.parts[:2] != folder.parts[:2]:
        return whole.as_posix()
    return Path(os.path.relpath(whole, folder)).as_posix()


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        with path.open("rb") as stream:
            raw = stream.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the file's permissions.") from None
    if len(raw) > LARGEST_BYTES:
        raise InputError(f"{path}: the file is too large for a study file. Check the path.")
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(evident_encoding(raw) or "utf-8"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def _settings(path: Path, text: str) -> dict[str, Any]:
    try:
        stored = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not TOML: {error}. Write one key = value a line, with a decimal "
            "point in numbers, and text in quotes ('single' ones around a Windows path)."
        ) from None
    version = stored.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{_place(path, text, 'format_version')}: format_version is {version!r}, and this "
            f"release reads 1 to {FORMAT_VERSION}, without quotes. Correct it, or upgrade jaxwdar."
        )
    for key, value in stored.items():
        place = _place(path, text, key)
        if isinstance(value, dict):
            raise InputError(f"{place}: a study file has no tables. Remove the heading [{key}].")
        if key not in _KEYS:
            raise InputError(f"{place}: {key!r} is not a setting. {suggestion(key, _KEYS)}")
        if key in PATH_KEYS or (key == "inverter" and is_toml(value)):
            stored[key] = _paths(key, value, path.parent, place)
    if "source" not in stored:
        raise InputError(f'{path}: there is no source. Add one, as in source = "Master.dss".')
    if version == 1 and not is_problem(stored["source"]):
        return VERSION_1_DEFAULTS | stored
    return stored


def _paths(key: str, value: Any, folder: Path, place: str) -> Any:
    several = key in ("pv", "load")
    items = as_list(value) if several else [value]
    if not all(isinstance(item, str) and item.strip() and "\0" not in item for item in items):
        raise InputError(f"{place}: {key} is {value!r}: give a path in quotes.")
    if key == "source" and is_builtin(value):
        return value
    if key == "source" and value.lower().endswith(".toml"):
        raise InputError(f"{place}: the source is a study file. Give a feeder or a problem file.")
    paths = [folder / os.path.expanduser(item.replace("\\", "/")) for item in items]
    return paths if several else paths[0]


def _place(path: Path, text: str, key: str) -> str:
    found = re.search(rf"^[ \t\[\"']*{re.escape(key)}[ \t\"']*[=\].]", text, re.MULTILINE)
    if found is None:
        return str(path)
    line = text.count("\n", 0, found.start()) + 1
    return f"{path}, line {line}"
