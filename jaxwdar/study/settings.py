"""Every setting of a study. Field names are the keys of a study file, and the flags."""

# ruff: noqa: RUF009  (`_setting` is `field` with metadata)

import contextlib
import dataclasses
import difflib
import math
import numbers
import os
import types
import typing
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxwdar.errors import InputError
from jaxwdar.model.params import ALLOCATIONS, APPROACHES, MASTERS, NORMS, PARAMETERS, Params
from jaxwdar.series.settings import SeriesSettings

LIMIT_KINDS = ("voltage", "thermal")
EXISTING = ("stop", "no-worse", "mend")
CURVES = "volt-var"  # the approach that has inverter curves in place of a policy
POLYGONS = ("inscribed", "paper")
COUNT = "N"  # among a setting's choices: any whole number from 1 up
ZONES = ("auto", "none", COUNT)
PATH_KEYS = ("source", "pv", "load", "out")
MODEL_KEYS = (*PARAMETERS, "beta_curtailment", "approach", "norm", "master", "allocation")
# A map ignores these. One study file may serve both commands, so it does not refuse them.
ASSESS_ONLY = (
    *("approach", "master", "allocation", "candidates", "min_kw", "max_kw", "polygon", "zones"),
    *("ac_correction", "existing_violations", "sensitivities", "quick", "tolerance"),
    *("max_iterations", "checkpoint"),
)
_RISK = Params()

Names = tuple[str, ...]


def _setting(default: Any, group: str, help: str, choices: Names | None = None) -> Any:
    return field(default=default, metadata={"group": group, "help": help, "choices": choices})


@dataclass(frozen=True, eq=False)
class Study:
    """What to study, and how. Make one with `Study.of` or `load_study`.

    Every setting of the command line is a field, under its study-file key; `jaxwdar assess --help`
    gives each one's meaning and unit. `None` leaves it to the default for that kind of source.

    Attributes:
        source: A built-in case, the path of a feeder or a problem file, a pandapower network or a
            `Problem`.
        pv: Solar files, folders or pandas objects, or a list of them.
        load: Meter files, folders or pandas objects, or a list of them.
        series: The settings for reading sun and load, and for making samples.
    """

    source: Any
    pv: Any = _setting(None, "inputs", "solar files, or folders of them")
    load: Any = _setting(None, "inputs", "meter files, or folders of them")
    synthetic: bool = _setting(False, "inputs", "label the results: these files are made up")

    epsilon: float = _setting(_RISK.epsilon, "risk", "radius of the Wasserstein ball")
    beta: float = _setting(_RISK.beta, "risk", "risk level of the limits")
    beta_curtailment: float | None = _setting(
        None, "risk", "risk level of the curtailment budget (default: beta)"
    )
    gamma: float = _setting(_RISK.gamma, "risk", "share of its energy that a unit may curtail")
    v_min: float = _setting(_RISK.v_min, "risk", "lower voltage limit, p.u.")
    v_max: float = _setting(_RISK.v_max, "risk", "upper voltage limit, p.u.")
    approach: str = _setting(
        _RISK.approach, "risk", "how uncertainty is met", (*APPROACHES, CURVES)
    )
    norm: str = _setting(_RISK.norm, "risk", "distance between two outcomes", NORMS)
    master: str = _setting(_RISK.master, "risk", "a budget risk per unit, or one for all", MASTERS)

    candidates: Names | None = _setting(
        None, "feeder", "loads or buses (671, 671.1.2) that may get PV (default: every load)"
    )
    min_kw: float | None = _setting(None, "feeder", "smallest size of each candidate")
    max_kw: float | None = _setting(None, "feeder", "largest size of each candidate")
    watch: Names | None = _setting(
        None, "feeder", "buses whose voltage is limited (default: all below the source)"
    )
    limits: Names | None = _setting(
        None, "feeder", "voltage, with thermal or unbalance (default: voltage,thermal on your own)"
    )
    export_kw: float | None = _setting(None, "feeder", "limit on the export at the substation")
    ac_correction: bool | None = _setting(
        None, "feeder", "correct the linear model by AC power flow (default: on your own feeder)"
    )
    existing_violations: str | None = _setting(
        None,
        "feeder",
        "where a limit is broken without PV: stop, let PV make it no worse, or require that PV "
        "mends it (default: stop on your own feeder)",
        EXISTING,
    )
    polygon: str | None = _setting(
        None, "feeder", "inverter polygon (default: inscribed on your own feeder)", POLYGONS
    )
    source_pu: float | None = _setting(None, "feeder", "source voltage (default: the file's)")
    frequency: float | None = _setting(None, "feeder", "base frequency, Hz (default: the file's)")
    line_to_line: bool | None = _setting(
        None, "feeder", "judge voltages line to line (default: where there is no neutral)"
    )

    out: Any = _setting(None, "run", "results folder (default: results)")
    sensitivities: bool = _setting(False, "run", "find how the answer moves with each parameter")
    quick: bool = _setting(False, "run", "a first estimate, from representative hours")
    tolerance: float = _setting(1.0, "run", 'scales the limits of "solved"; 0.1 is tighter')
    max_iterations: int | None = _setting(None, "run", "give up after this many iterations")
    checkpoint: bool = _setting(True, "run", "save progress beside the results folder")

    series: SeriesSettings = field(default_factory=SeriesSettings)

    # Released programs may pass the fields above by position, so later ones follow them.
    allocation: str = _setting(
        _RISK.allocation,
        "risk",
        "sizes for the most energy, the same for all, or in proportion to each unit's load",
        ALLOCATIONS,
    )
    zones: str | int | None = _setting(
        None,
        "run",
        "let electrically alike units share a policy: auto, none, or a number of zones (default: "
        "auto on a feeder, none on a problem file)",
        ZONES,
    )
    default_ratings: bool = _setting(
        True, "feeder", "limit branches whose rating is only the engine's default"
    )
    voltage_bases: tuple[float, ...] | None = _setting(
        None, "feeder", "line-to-line kV that count as 1 p.u., such as 0.4 (default: the file's)"
    )
    regulators: str | None = _setting(
        None,
        "feeder",
        "taps and switched capacitors (default: acting, unless the file turns its controls off)",
        ("held", "acting"),
    )
    inverter: str | None = _setting(
        None, "feeder", "ieee1547, as4777, a power factor such as -0.95, or a curve file (.toml)"
    )
    max_unbalance: float | None = _setting(
        None, "feeder", "limit on V2/V1 under --limits unbalance, as a share (default: 0.02)"
    )

    buses: Names | None = _setting(
        None, "map", "buses, with optional phases (671, 671.1.2) (default: all past the source)"
    )
    kind: str | None = _setting(None, "map", "what connects (default: pv)", ("pv", "load"))
    max_change: float | None = _setting(
        None, "map", "largest voltage change as the connection comes or goes, p.u. (default: 0.03)"
    )
    limit_change: bool | None = _setting(
        None, "map", "make pv_kw, flexible_kw and the caps obey the voltage change too"
    )
    schedule: str | None = _setting(
        None,
        "map",
        "the caps: 288 by month and hour, or 24 in one of three ways (default: month-hour)",
        ("month-hour", "hour", "quarter-block", "month-evening"),
    )
    crs: str | None = _setting(
        None, "map", "reference system of the coordinates, such as EPSG:26915 (default: local)"
    )

    def __post_init__(self) -> None:
        for spec in dataclasses.fields(self):
            if spec.metadata:
                object.__setattr__(self, spec.name, _typed(spec, getattr(self, spec.name)))
        self.params.replace(epsilon=self.epsilon).validate()
        for name in ("source_pu", "frequency", "tolerance", "max_iterations"):
            if getattr(self, name) is not None and getattr(self, name) <= 0:
                raise InputError(f"{name} is {getattr(self, name)}: give a positive number.")
        for name in ("min_kw", "max_kw", "export_kw"):
            if getattr(self, name) is not None and getattr(self, name) < 0:
                raise InputError(f"{name} is {getattr(self, name)}: give 0 kW or more.")
        for name in ("max_change", "max_unbalance"):
            if (share := getattr(self, name)) is not None and not 0 < share < 1:
                raise InputError(f"{name} is {share}: give a share such as 0.03, not a percentage.")
        if self.min_kw is not None and self.max_kw is not None and self.min_kw > self.max_kw:
            raise InputError(f"min_kw is {self.min_kw}: lower it, or raise max_kw above it.")
        if self.limits is not None:
            object.__setattr__(self, "limits", tuple(kind.lower() for kind in self.limits))
            if "voltage" not in self.limits or not set(self.limits) <= {*LIMIT_KINDS, "unbalance"}:
                raise InputError(
                    f"limits is {','.join(self.limits)!r}: give voltage, alone or with thermal and "
                    "unbalance. Widen v_min and v_max to study the others alone; export_kw sets an "
                    "export limit."
                )

    @staticmethod
    def of(source: Any, **settings: Any) -> "Study":
        """A study of `source` with these settings, those of `series` among them.

        Raises:
            InputError: A setting is unknown, of the wrong type or out of range.
        """
        return Study(source).replace(**settings)

    def replace(self, **changes: Any) -> "Study":
        """A copy with some settings changed; those of `series` are named directly."""
        for key in changes.keys() - {*SETTINGS, "source", "series"}:
            raise InputError(f"{key!r} is not a setting. {suggestion(key, SETTINGS)}")
        own = {key: value for key, value in changes.items() if key not in _SERIES}
        series = {key: _typed(_SERIES[key], changes[key]) for key in changes.keys() - own.keys()}
        own["series"] = dataclasses.replace(own.get("series", self.series), **series)
        return dataclasses.replace(self, **own)

    def settings(self) -> dict[str, Any]:
        """Every setting but the source, by key."""
        return {key: getattr(self.series if key in _SERIES else self, key) for key in SETTINGS}

    @property
    def follows_curves(self) -> bool:
        """Whether the approach is `volt-var`, which the solver has no part in."""
        return self.approach == CURVES

    @property
    def params(self) -> Params:
        """The model's parameters. To the model, `volt-var` is `passive` with an ε of zero."""
        params = Params(**{name: getattr(self, name) for name in MODEL_KEYS})
        return params.replace(approach="passive", epsilon=0) if self.follows_curves else params

    @property
    def input_paths(self) -> list[Path]:
        """The files and folders that the study reads."""
        given = [self.source, *as_list(self.pv), *as_list(self.load)]
        given += [self.inverter] if is_toml(self.inverter) else []
        return [Path(item) for item in given if is_path(item)]


_SERIES = {spec.name: spec for spec in dataclasses.fields(SeriesSettings)}
SETTINGS = {spec.name: spec for spec in dataclasses.fields(Study) if spec.metadata} | _SERIES
_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text in quotes",
    tuple: 'a list of names, such as ["671", "675"]',
}


def value_type(spec: dataclasses.Field) -> Any:
    """`bool`, `int`, `float`, `str`, `tuple` (of names or numbers) or `Any` (paths and objects)."""
    kind = typing.get_args(spec.type)[0] if isinstance(spec.type, types.UnionType) else spec.type
    return typing.get_origin(kind) or kind


def is_numbers(spec: dataclasses.Field) -> bool:
    """Whether a setting is a list of numbers, and not of names."""
    return tuple[float, ...] in typing.get_args(spec.type)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word."""
    (nearest,) = difflib.get_close_matches(word.lower().replace("-", "_"), list(known), 1, 0)
    return f"Did you mean {nearest!r}?"


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_toml(value: Any) -> bool:
    return is_path(value) and Path(value).suffix.lower() == ".toml"


def as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _typed(spec: dataclasses.Field, value: Any) -> Any:
    """The value as the setting's own type, or an `InputError`."""
    kind, choices = value_type(spec), spec.metadata["choices"]
    if choices and COUNT in choices and str(value).isdecimal() and int(value) > 0:
        return int(value)
    if kind is Any or (value is None and spec.default is None):
        return value
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if kind is float and number and math.isfinite(value):
        return float(value)
    if kind is int and number and isinstance(value, numbers.Integral):
        return int(value)
    if kind is bool and isinstance(value, bool):
        return value
    if kind is tuple:
        items = value.split(",") if isinstance(value, str) else as_list(value)
        if is_numbers(spec):
            return _numbers(spec.name, items)
        if all(isinstance(item, str | numbers.Integral) for item in items):
            names = tuple(name for item in items if (name := str(item).strip()))
            if names:
                return names
    if spec.name == "inverter" and (number or is_path(value)):
        return str(value)
    if kind is str and isinstance(value, str):
        if not choices:
            return value
        for choice in choices:
            if choice != COUNT and value.lower().replace("_", "-") == choice.lower():
                return choice
    wanted = f"one of {', '.join(choices)}" if choices else _WANTED[kind]
    count = f", where {COUNT} is a whole number from 1 up" * (COUNT in (choices or ()))
    raise InputError(f"{spec.name} is {value!r}: give {wanted}{count}.")


def _numbers(name: str, items: list[Any]) -> tuple[float, ...]:
    with contextlib.suppress(TypeError, ValueError):
        values = tuple(float(str(item)) for item in items)
        if values and all(map(math.isfinite, values)):
            return values
    raise InputError(f"{name} is {items!r}: give finite numbers, with commas between them.")
