"""The engine's loads, generators and PV systems, as the load columns of a feeder."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Load, LoadShape, Script, SunCurve
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.elements import terminal_buses, terminal_nodes
from jaxwdar.grid.opendss.engine import Engine, each, real
from jaxwdar.grid.opendss.syntax import quote

CONSTANT_POWER = 1
# A generator's models: one holds its voltage, and two hold their kvar.
HOLDS_VOLTAGE = 3
HOLDS_KVAR = (4, 5)
# An unevenly spaced load shape is resampled to this step.
SHAPE_STEP_HOURS = 0.25
MAX_SHAPE_HOURS = 100 * 8784
# A PV system is tabulated at these suns, and between them until it is linear to CURVE_ERROR.
SUNS = tuple(k / 10 for k in range(16))
CURVE_ERROR = 1e-4
# Reactive power that departs from a straight line in kW by less than this share needs no column.
KVAR_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Device:
    """A load, generator or PV system on the engine's nodes, as the file connects it."""

    columns: tuple[Load, ...]
    """Its column in kW, then its column in kvar if it needs one."""
    rated_volts: float
    """Across each port."""


@dataclass(frozen=True, eq=False)
class _Shapes:
    """A load shape's multipliers for kW, and those for kvar if it has any."""

    active: LoadShape
    reactive: np.ndarray | None

    @cached_property
    def departure(self) -> np.ndarray:
        """Computed once, since a thousand loads may share the shape."""
        return np.zeros(1) if self.reactive is None else self.reactive - self.active.values


def growth_factor(engine: Engine) -> float:
    """What `set year` and `set %growth` multiply the loads by."""
    year = engine.Solution.Year()
    return float((1 + engine.Solution.PctGrowth() / 100) ** (year - 1)) if year else 1.0


def rated_volts(engine: Engine) -> float:
    """The active device's rated voltage across each of its ports."""
    wye = engine.CktElement.NumPhases() > 1 and not _says(engine, "conn", "d")
    return 1000 * real(engine, "kv") / (math.sqrt(3) if wye else 1)


def read_devices(engine: Engine, script: Script, findings: Findings) -> list[Device]:
    """Every enabled load, PV system and generator, in that order.

    Raises:
        InputError: a device's power, voltage or shape is not a finite number.
    """
    found = ((name, _shapes(engine, name, script)) for name in each(engine.LoadShape))
    shapes = {name: shape for name, shape in found if shape}
    devices = []
    for collection, read in (
        (engine.Loads, lambda: _load(engine, script, shapes, findings)),
        (engine.PVsystems, lambda: _pv(engine, script, findings)),
        (engine.Generators, lambda: _generator(engine, shapes, findings)),
    ):
        for _ in each(collection):
            device = Device(read(), rated_volts(engine))
            load = device.columns[0]
            if not math.isfinite(load.kw + load.kvar + device.rated_volts):
                raise InputError(
                    f"{script.source}: {load.element} has no finite power. "
                    "Check its kW, its kV and its power factor, which is from -1 to 1 but not 0."
                )
            devices.append(device)
    return devices


def _says(engine: Engine, key: str, start: str) -> bool:
    return bool(engine.Properties.Value(key).lower().startswith(start))


def _active(engine: Engine, power: complex, findings: Findings, models: tuple[int, ...]) -> Load:
    """The active device at `power`. Its model needs no note if it is among `models`."""
    element = engine.CktElement.Name().lower()
    kind, _, name = element.partition(".")
    nodes, delta = terminal_nodes(engine)[0].tolist(), _says(engine, "conn", "d")
    ports = tuple(
        (nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1])
        for k in range(engine.CktElement.NumPhases())
    )
    if engine.Properties.Value("model") not in map(str, models):
        findings.note("Taken as constant power, whatever their model", name)
    kind, bus = kind.removesuffix("system"), terminal_buses(engine)[0]
    return Load(name, kind, bus, ports, power.real, power.imag, element=element)


def _load(
    engine: Engine, script: Script, shapes: dict[str, _Shapes], findings: Findings
) -> tuple[Load, ...]:
    status = engine.Properties.Value("status").lower()
    scale = growth_factor(engine) * (engine.Solution.LoadMult() if status == "variable" else 1)
    power = scale * complex(engine.Loads.kW(), engine.Loads.kvar())
    load = _active(engine, power, findings, (CONSTANT_POWER,))
    if status == "fixed":
        return (load,)
    return _shaped(engine, load, shapes, by_power_factor=load.element in script.by_power_factor)


def _generator(engine: Engine, shapes: dict[str, _Shapes], findings: Findings) -> tuple[Load, ...]:
    fixed = _says(engine, "status", "f")
    # The engine's getters hold `genmult` only after some commands, and its properties never do.
    own = -complex(real(engine, "kw"), real(engine, "kvar"))
    power = own * (1 if fixed else engine.Solution.GenMult())
    load = _active(engine, power, findings, (CONSTANT_POWER, HOLDS_VOLTAGE, *HOLDS_KVAR))
    if real(engine, "dispvalue") > 0 and not _says(engine, "dispmode", "d"):
        reason = "Generators that are dispatched by price or load level are taken as always running"
        findings.warn(reason, load.name, remedy="Disable those that do not run at midday.")
        load = replace(load, adapted=True)
    model = engine.Generators.Model()
    if model == HOLDS_VOLTAGE or model in HOLDS_KVAR:
        # One that holds its voltage gets its kvar when the controls are settled.
        kvar = own.imag if model in HOLDS_KVAR else 0.0
        findings.note("These generators keep their kvar whatever their kW", load.name)
        load = replace(load, kvar=kvar, steady_kvar=kvar, adapted=True)
        return (load,) if fixed else _shaped(engine, load, shapes)[:1]
    return (load,) if fixed else _shaped(engine, load, shapes)


def _shaped(
    engine: Engine, load: Load, shapes: dict[str, _Shapes], by_power_factor: bool = False
) -> tuple[Load, ...]:
    """The columns of the active load or generator, which follows its shape if it has one.

    A shape in kW that gives no kvar brings none, unless the device is `by_power_factor`.
    """
    named = (engine.Properties.Value(key).lower() for key in ("yearly", "daily", "duty"))
    own = next((shapes[name] for name in named if name in shapes), None)
    if own is None:
        return (load,)
    shape, load = own.active, replace(load, shape=own.active)
    if shape.in_kw:
        kvar = np.zeros_like(shape.values) if own.reactive is None else own.reactive
        if by_power_factor:
            kvar = np.where(kvar == 0, load.kvar_per_kw * shape.values, kvar)
        sign = 1 if load.kind == "load" else -1
        departure = sign * (kvar - load.kvar_per_kw * shape.values) - load.fixed_kvar
        size = largest = float(abs(departure).max())
    else:
        # Without kW to follow, the kvar is steady but for this column.
        departure = own.departure if load.kw else own.departure + shape.values - 1
        size, largest = load.kvar, float(abs(departure).max() * abs(load.kvar))
    if largest <= KVAR_ERROR * math.hypot(load.kw, load.kvar):
        return (load,)
    return load, replace(_kvar_column(load, size), shape=replace(shape, values=departure))


def _kvar_column(load: Load, size: float) -> Load:
    return replace(load, kind="kvar", kw=0.0, kvar=size, steady_kvar=0.0)


def _pv(engine: Engine, script: Script, findings: Findings) -> tuple[Load, ...]:
    """The engine itself applies the inverter's limits, priorities and curves at each sun."""
    edit = f"edit {quote(engine.CktElement.Name(), script.source)}"
    before = {key: real(engine, key) for key in ("irradiance", "%cutin", "%cutout")}
    # Hours have no order here, so an inverter runs wherever it could have stayed on.
    cut = min(before["%cutin"], before["%cutout"])
    engine.Text.Command(f"{edit} %cutin={cut!r} %cutout={cut!r}")

    def draws(sun: float) -> complex:
        engine.Text.Command(f"{edit} irradiance={sun!r}")
        return -complex(engine.PVsystems.kW(), engine.PVsystems.kvar())

    table = {sun: draws(sun) for sun in SUNS}
    size = max(map(abs, table.values()))
    for low, high in pairwise(SUNS):
        table.update(_refined(draws, low, high, table[low], table[high], CURVE_ERROR * size))
    engine.Text.Command(" ".join([edit, *(f"{key}={value}" for key, value in before.items())]))

    suns = np.array(sorted(table))
    power = np.array([table[sun] for sun in suns])
    load = _active(engine, table[1.0], findings, (CONSTANT_POWER,))
    load = replace(load, steady_kvar=table[0.0].imag, sun_curve=SunCurve(suns, power.real))
    departure = power.imag - load.kvar_per_kw * power.real - load.fixed_kvar
    largest = float(abs(departure).max())
    if not largest > KVAR_ERROR * size:
        return (load,)
    return load, replace(_kvar_column(load, largest), sun_curve=SunCurve(suns, departure))


def _refined(
    function: Callable[[float], complex], a: float, b: float, fa: complex, fb: complex, error: float
) -> Iterator[tuple[float, complex]]:
    """The points that make `function` linear to `error` between `a` and `b`, by bisection."""
    middle = (a + b) / 2
    if b - a > CURVE_ERROR and abs((value := function(middle)) - (fa + fb) / 2) > error:
        yield middle, value
        yield from _refined(function, a, middle, fa, value, error)
        yield from _refined(function, middle, b, value, fb, error)


def _shapes(engine: Engine, name: str, script: Script) -> _Shapes | None:
    shape = engine.LoadShape
    count, step = shape.Npts(), shape.HrInterval()
    arrays = [np.array(shape.PMult(), dtype=float), np.array(shape.QMult(), dtype=float)]
    # The engine returns a missing array as one zero.
    if len(arrays[1]) != count or (count == 1 and not engine.Properties.Value("qmult")):
        arrays.pop()
    if not count or len(arrays[0]) != count:
        return None
    if not np.isfinite(arrays).all():
        raise InputError(f"{script.source}: loadshape.{name} holds nan or inf. Fill in numbers.")
    if step <= 0:
        hours = np.array(shape.TimeArray(), dtype=float)
        if len(hours) != count or not SHAPE_STEP_HOURS <= hours[-1] <= MAX_SHAPE_HOURS:
            return None
        step = SHAPE_STEP_HOURS
        arrays = [np.interp(np.arange(step, hours[-1] + step / 2, step), hours, a) for a in arrays]
    active = LoadShape(name, step, arrays[0], bool(shape.UseActual()))
    return _Shapes(active, arrays[1] if len(arrays) > 1 else None)
