"""An inverter from what a user writes: a standard's name, a power factor or a curve file."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

from jaxwdar.errors import InputError
from jaxwdar.grid.controls.inverter import STANDARD_INVERTERS, Inverter
from jaxwdar.text import evident_encoding

FORMAT_VERSION = 1
_EXAMPLE = "volt_var = [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]"


def inverter_of(text: str) -> Inverter:
    """The inverter that the setting `inverter` names.

    Args:
        text: A key of `STANDARD_INVERTERS`, a power factor such as `-0.95`, or the path of a TOML
            file whose keys are the fields of `Inverter`.

    Returns:
        The inverter.

    Raises:
        InputError: The text is none of these, or the file cannot be read.
    """
    if text.lower() in STANDARD_INVERTERS:
        return STANDARD_INVERTERS[text.lower()]
    if text.lower().endswith(".toml"):
        try:
            return _from_file(Path(text))
        except InputError as error:
            raise InputError(f"{text}: {error}") from None
    try:
        power_factor = float(text)
    except ValueError:
        raise InputError(
            f"inverter is {text!r}: give {', '.join(STANDARD_INVERTERS)}, a power factor such as "
            "-0.95, or a curve file (.toml)."
        ) from None
    return Inverter(power_factor=power_factor)


def _from_file(path: Path) -> Inverter:
    if not path.is_file():
        raise InputError("there is no such file. Check the path.")
    try:
        raw = path.read_bytes()
        stored = tomllib.loads(raw.decode(evident_encoding(raw) or "utf-8"))
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the file's permissions.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not TOML: {error}. Write lines such as {_EXAMPLE}.") from None
    if (version := stored.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"format_version is {version!r}, and this release reads {FORMAT_VERSION}. Correct it, "
            "or upgrade jaxwdar."
        )
    if not stored.keys() & {"volt_var", "volt_watt", "power_factor"}:
        raise InputError(f"there is no volt_var, volt_watt or power_factor. Write {_EXAMPLE}.")
    defaults = {spec.name: spec.default for spec in dataclasses.fields(Inverter)}
    for key, value in stored.items():
        if key not in defaults:
            raise InputError(f"{key!r} is not a key. Use {', '.join(defaults)}.")
        if wanted := _wanted(key, value, defaults[key]):
            raise InputError(f"{key} is {value!r}: give {wanted}.")
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    return Inverter(**fields)


def _wanted(key: str, value: object, default: object) -> str:
    """What the value should be, if it is not. `Inverter` itself checks the curves' points."""
    if isinstance(default, bool):
        return "" if isinstance(value, bool) else "true or false"
    if key == "var_range":
        pair = isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))
        return "" if pair else "two shares of the kVA, such as [-0.44, 0.44]"
    if isinstance(default, tuple):
        return "" if isinstance(value, list) else f"a list of points, as in {_EXAMPLE}"
    return "" if _is_number(value) else "a finite number"


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
