"""Inverters that answer their own voltage: volt-var, volt-watt and a fixed power factor."""

import math
from dataclasses import dataclass

import numpy as np

from jaxwdar.errors import InputError

Curve = tuple[tuple[float, float], ...]

# A curve in volts applies as written where the bus's nominal voltage is within this ratio.
SAME_LEVEL = 1.15
CURVE_VOLTAGES = (0.0, 2.0)  # p.u.


@dataclass(frozen=True)
class Inverter:
    """How an inverter sets its output from the mean magnitude of the voltages across it.

    Voltages are in p.u. and powers are shares of the inverter's kVA. Reactive power is positive
    when it is injected. A curve is a list of (voltage, power) points, and is flat beyond its ends.

    Raises:
        InputError: A curve's voltages do not rise, or a value is out of range.
    """

    volt_var: Curve = ()
    """The reactive power."""
    volt_watt: Curve = ()
    """The most real power."""
    power_factor: float = 1.0
    """Without a volt-var curve. As in OpenDSS, a negative one absorbs reactive power."""
    var_range: tuple[float, float] = (-1.0, 1.0)
    """The least and the most reactive power."""
    vars_from: float = 0.0
    """Below this real power, there is no reactive power."""
    full_vars_from: float = 0.0
    """Below this real power, `var_range` shrinks in proportion to it."""
    nominal_volts: float | None = None
    """What 1 p.u. is, line to neutral, if the curves are written in volts."""
    watt_priority: bool = False
    """At the kVA limit, reactive power gives way. By default real power does."""
    vars_of_headroom: bool = False
    """`volt_var` is a share of the reactive power that the real power leaves room for."""
    watts_of_available: bool = False
    """`volt_watt` is a share of the available power."""

    def __post_init__(self) -> None:
        for name in ("volt_var", "volt_watt"):
            object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if any(power < 0 for _, power in self.volt_watt):
            raise InputError("The volt_watt curve has a negative power. Give shares from 0 to 1.")
        if not 0 < abs(self.power_factor) <= 1:
            raise InputError(
                f"The power factor is {self.power_factor}. Give one such as -0.95, which absorbs "
                "reactive power, or 0.95, which injects it."
            )
        if self.volt_var and abs(self.power_factor) < 1:
            raise InputError("An inverter has a volt_var curve or a power factor. Leave one out.")
        if not self.var_range[0] <= 0 <= self.var_range[1]:
            raise InputError(f"The var_range is {self.var_range}. Give one such as (-0.44, 0.44).")

    @property
    def kvar_per_kw(self) -> float:
        """The reactive power that the power factor asks for."""
        return math.copysign(math.sqrt(self.power_factor**-2 - 1), self.power_factor)

    def per_unit(self, base_volts: float) -> float:
        """The curves' voltage at 1 p.u. of a bus whose nominal line-to-neutral volts are these."""
        ratio = base_volts / (self.nominal_volts or base_volts)
        return ratio if 1 / SAME_LEVEL < ratio < SAME_LEVEL else 1.0


def _checked(name: str, curve: Curve) -> Curve:
    try:
        points = tuple((float(voltage), float(power)) for voltage, power in curve)
    except (TypeError, ValueError):
        raise InputError(f"The {name} curve is {curve!r}. Give (voltage, power) pairs.") from None
    voltage, power = np.reshape(points, (-1, 2)).T
    if not (np.all(np.diff(voltage) > 0) and np.all(voltage == voltage.clip(*CURVE_VOLTAGES))):
        raise InputError(
            f"The {name} curve has the voltages {voltage.tolist()}. Give them in p.u., rising."
        )
    if not np.all(abs(power) <= 1):
        raise InputError(
            f"The {name} curve has the powers {power.tolist()}. Give them as shares of the kVA, "
            "such as 0.44 for 44 %."
        )
    return points


STANDARD_INVERTERS = {
    # IEEE 1547-2018, category B
    "ieee1547": Inverter(
        volt_var=((0.92, 0.44), (0.98, 0), (1.02, 0), (1.08, -0.44)),
        volt_watt=((1.06, 1), (1.10, 0.2)),
        var_range=(-0.44, 0.44),
        vars_from=0.05,
        full_vars_from=0.2,
    ),
    # AS/NZS 4777.2:2020, Australia A
    "as4777": Inverter(
        volt_var=((207 / 230, 0.44), (220 / 230, 0), (240 / 230, 0), (258 / 230, -0.6)),
        volt_watt=((253 / 230, 1), (260 / 230, 0.2)),
        var_range=(-0.6, 0.44),
        nominal_volts=230.0,
    ),
}
