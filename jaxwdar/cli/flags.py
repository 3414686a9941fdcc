"""The flags that the sub-commands share, made from the settings of a study."""

import argparse
import dataclasses
from collections.abc import Collection
from typing import Any

import jax

from jaxwdar.study.settings import SETTINGS, Study, is_numbers, value_type
from jaxwdar.study.study_file import load_study

GROUPS = {
    "inputs": "sun and load",
    "risk": "risk and voltage limits",
    "feeder": "feeder",
    "map": "the map",
    "run": "the run",
    "series": "reading sun and load, and making samples",
}
METAVARS = {int: "N", float: "X", str: "TEXT", tuple: "NAME,..."}


def add_study_flags(
    parser: argparse.ArgumentParser, without: Collection[str] = (), for_map: bool = False
) -> None:
    """SOURCE, and a flag for each setting. A flag that is not given leaves no attribute."""
    if not for_map:
        without = [*without, *(k for k in SETTINGS if SETTINGS[k].metadata.get("group") == "map")]
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="ieee37, european-lv, a study file (.toml), a feeder (.dss, pandapower .json) or a "
        "problem file (.npz)",
    )
    parser.set_defaults(study_keys=[key for key in SETTINGS if key not in without])
    groups = {name: parser.add_argument_group(title) for name, title in GROUPS.items()}
    for key, spec in SETTINGS.items():
        if key not in without:
            groups[spec.metadata.get("group", "series")].add_argument(
                f"--{key.replace('_', '-')}", default=argparse.SUPPRESS, **_form(spec)
            )


def study_from(args: argparse.Namespace) -> Study:
    """The study that SOURCE names, with the flags laid over it."""
    return load_study(args.source, **study_settings(args))


def study_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given as flags."""
    return {key: getattr(args, key) for key in args.study_keys if hasattr(args, key)}


def add_device_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("devices and machines")
    group.add_argument("--devices", type=int, metavar="N", help="split the CPU into N devices")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="address of process 0")
    group.add_argument("--processes", type=int, default=1, metavar="N", help="how many take part")
    group.add_argument("--process-id", type=int, default=0, metavar="I", help="this one, from 0")


def start_devices(args: argparse.Namespace) -> int:
    """Set JAX up as the device flags ask, before any computation; returns the device count."""
    from jaxwdar.solver.devices import configure

    count = configure(args.devices, args.coordinator, args.processes, args.process_id)
    quiet_cache()
    return count


def quiet_cache() -> None:
    # On Intel processors XLA logs pages of false alarms whenever it loads from its cache: it takes
    # two tuning hints for instructions that the machine lacks. Real failures are still raised.
    unset = jax.config.values["jax_logging_level"] in (None, "NOTSET")
    if unset and jax.default_backend() == "cpu":
        jax.config.update("jax_logging_level", "CRITICAL")


def _form(spec: dataclasses.Field) -> dict[str, Any]:
    kind, choices = value_type(spec), spec.metadata["choices"]
    text = spec.metadata["help"].replace("%", "%%")
    if spec.default is not None and spec.default is not False:
        text += f" (default: {'on' if spec.default is True else spec.default})"
    if kind is bool:
        return {"help": text, "action": argparse.BooleanOptionalAction}
    if spec.name == "out":
        return {"help": text, "metavar": "DIR"}
    if kind is Any:
        return {"help": text, "metavar": "PATH", "nargs": "+", "action": "extend"}
    # `Study` checks the choices, so that a flag and a study file get the same message.
    metavar = "|".join(choices) if choices else METAVARS[kind]
    metavar = "X,..." if is_numbers(spec) else metavar
    return {"help": text, "metavar": metavar, "type": str if kind is tuple else kind}
