"""Reading the curves that an InvControl gives to existing PV."""

import math

import numpy as np

from jaxwdar.grid.controls.equipment import ControlledPV, NotModelled
from jaxwdar.grid.controls.inverter import CURVE_VOLTAGES, Curve, Inverter
from jaxwdar.grid.feeder import Feeder, Load
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.engine import Engine
from jaxwdar.grid.opendss.loads import rated_volts
from jaxwdar.grid.opendss.syntax import fields

# An InvControl is modelled only if each of these is absent, or starts with one of its values.
PLAIN_SETTINGS = {
    "voltage_curvex_ref": ("rat",),
    "monvoltagecalc": ("a",),
    "monbus": (),
}
# An inverter that follows the sun gives no reactive power below this share of its kVA.
AWAKE = 1e-9


def read_controlled_pv(
    engine: Engine, feeder: Feeder, findings: Findings
) -> tuple[ControlledPV, ...]:
    """The PV systems that follow a curve. `findings` names the controls that are not modelled."""
    systems = {load.element: k for k, load in enumerate(feeder.loads) if load.kind == "pv"}
    found: dict[int, ControlledPV] = {}
    for name, settings in feeder.script.left_out.items():
        if not name.startswith("invcontrol."):
            continue
        settings = {key: value.lower().strip("[]() ") for key, value in settings.items()}
        listed = fields(settings.get("derlist") or settings.get("pvsystemlist", ""))
        elements = [element if "." in element else f"pvsystem.{element}" for element in listed]
        for column in [systems[e] for e in elements or systems if e in systems]:
            try:
                if column in found:
                    raise NotModelled("another control has the same device")
                found[column] = _controlled(engine, settings, feeder.loads[column], column)
            except NotModelled as reason:
                findings.warn(f"A control does not act if {reason}", name)
    return tuple(found.values())


def _controlled(engine: Engine, settings: dict[str, str], load: Load, column: int) -> ControlledPV:
    mode = settings.get("combimode") or settings.get("mode", "voltvar")
    by_vars, by_watts = (mode.startswith((own, "vv_v")) for own in ("voltv", "voltw"))
    if not (by_vars or by_watts):
        raise NotModelled(f"its mode is {mode}")
    for key, plain in PLAIN_SETTINGS.items():
        if settings.get(key) and not settings[key].startswith(plain):
            raise NotModelled(f"it sets {key}")
    if settings.get("hysteresis_offset", "").strip("-+0."):
        raise NotModelled("it sets hysteresis_offset")

    engine.Circuit.SetActiveElement(load.element)
    keys = ("kva", "pmpp", "%pmpp", "kvarmax", "kvarmaxabs", "%pminnovars", "%pminkvarmax")
    kva, pmpp, percent, most, least, none, full = (float(engine.Properties.Value(k)) for k in keys)
    watt_priority, pf_priority, follows = (
        engine.Properties.Value(key).lower().startswith("y")
        for key in ("wattpriority", "pfpriority", "varfollowinverter")
    )
    volts = rated_volts(engine)
    if pf_priority or (load.steady_kvar and not by_vars) or not kva > 0:
        raise NotModelled("its PV system has no kVA, a fixed kvar, or power factor priority")
    most, least = min(abs(most) / kva, 1), min(abs(least) / kva, 1)
    reference = settings.get("refreactivepower") or settings.get("vv_refreactivepower", "")
    of_headroom, axis = not reference.startswith("varm"), settings.get("voltwattyaxis", "pmpppu")
    full_kw = {"pa": kva, "pc": pmpp * percent / 100, "kv": kva}.get(axis[:2], pmpp)
    var_scales = (1.0, 1.0) if of_headroom else (least, most)
    ratio = 0.0 if by_vars else load.kvar_per_kw
    inverter = Inverter(
        volt_var=_curve(engine, settings.get("vvc_curve1", ""), *var_scales) if by_vars else (),
        volt_watt=_curve(engine, settings.get("voltwatt_curve", ""), 0, full_kw / kva)
        if by_watts
        else (),
        power_factor=math.copysign(1 / math.hypot(1, ratio), ratio),
        var_range=(-least, most),
        vars_from=max(none * pmpp / 100 / kva, AWAKE * follows),
        full_vars_from=full * pmpp / 100 / kva,
        watt_priority=watt_priority,
        vars_of_headroom=of_headroom,
        watts_of_available=axis.startswith("pa"),
    )
    return ControlledPV(column, kva, volts, inverter)


def _curve(engine: Engine, name: str, below_zero: float, above_zero: float) -> Curve:
    """An XYCurve, scaled on each side of zero. The engine continues its end segments for ever."""
    if name not in engine.XYCurves.AllNames():
        raise NotModelled("its curve is not defined")
    engine.XYCurves.Name(name)
    x, y = np.array(engine.XYCurves.XArray()), np.array(engine.XYCurves.YArray())
    low, high = CURVE_VOLTAGES
    if len(x) < 2 or not np.all(np.diff(x) > 0) or not np.isfinite(y).all() or x[-1] > high:
        raise NotModelled("its curve's voltages do not rise, or are not in p.u.")
    slope = np.diff(y) / np.diff(x)
    y[0], y[-1] = y[0] + slope[0] * (low - x[0]), y[-1] + slope[-1] * (high - x[-1])
    x[0], x[-1] = low, high
    # The scale changes at zero, and the curve is cut off at the whole rating.
    levels = np.array([-1, 0, 1, 1 / max(above_zero, 1)])[:, None]
    crossings = (x[:-1] + (levels - y[:-1]) / np.where(slope == 0, np.inf, slope)).ravel()
    voltage = np.unique(np.clip(np.append(x, crossings), low, high))
    power = np.clip(np.interp(voltage, x, y), -1, 1)
    power = np.minimum(power * np.where(power < 0, below_zero, above_zero), 1) + 0.0
    return tuple(zip(voltage.tolist(), power.tolist(), strict=True))
