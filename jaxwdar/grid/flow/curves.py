"""Inverters that follow their curves inside the flow."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxwdar.grid.controls.inverter import Curve, Inverter
from jaxwdar.grid.flow.transfer import Phasors, rows_of, squared
from jaxwdar.model.arrays import divide

# Steep curves on a weak network overshoot. So an inverter moves only a share of the way to the
# voltage that it sees; the share shrinks when it swings back, and otherwise grows again.
SHRINK, GROW, LEAST_SHARE = 0.5, 1.15, 0.01
SWING = 0.4  # of the previous gap

PerInverter = Float[Array, "inverters #points"]


class Polyline(NamedTuple):
    """A piecewise linear curve for each inverter."""

    first: Float[Array, "inverters 1"]
    start: Float[Array, "segments inverters 1"]
    width: Float[Array, "segments inverters 1"]
    slope: Float[Array, "segments inverters 1"]

    @classmethod
    def through(cls, curves: Sequence[Curve]) -> "Polyline":
        count = max(map(len, curves))
        padded = [[*curve, *[curve[-1]] * (count - len(curve))] for curve in curves]
        x, y = np.array(padded, float).T[..., None]
        width = np.diff(x, axis=0)
        slope = np.diff(y, axis=0) / np.where(width > 0, width, 1)
        return cls(*jax.device_put((y[0], x[:-1], width, slope)))

    def __call__(self, voltage: PerInverter) -> PerInverter:
        value = self.first + 0 * voltage
        for start, width, slope in zip(self.start, self.width, self.slope, strict=True):
            value += slope * jnp.clip(voltage - start, 0, width)
        return value


class Law(NamedTuple):
    """The settings of some `Inverter`s, as arrays."""

    volt_var: Polyline
    volt_watt: Polyline
    kvar_per_kw: PerInverter
    least_vars: PerInverter
    most_vars: PerInverter
    vars_from: PerInverter
    full_vars_from: PerInverter
    watt_priority: Bool[Array, "inverters 1"]
    vars_of_headroom: Bool[Array, "inverters 1"]
    watts_of_available: Bool[Array, "inverters 1"]

    @classmethod
    def of(cls, inverters: Sequence[Inverter]) -> "Law":
        numbers = [(i.kvar_per_kw, *i.var_range, i.vars_from, i.full_vars_from) for i in inverters]
        flags = [(i.watt_priority, i.vars_of_headroom, i.watts_of_available) for i in inverters]
        return cls(
            Polyline.through([i.volt_var or ((1, 0),) for i in inverters]),
            Polyline.through([i.volt_watt or ((1, 1),) for i in inverters]),
            *jax.device_put(
                [*np.array(numbers, float).T[..., None], *np.array(flags).T[..., None]]
            ),
        )

    def __call__(self, voltage: PerInverter, available: PerInverter) -> tuple[Array, Array]:
        """Real and reactive power at `voltage`. They and `available` are shares of the kVA."""
        ceiling = self.volt_watt(voltage) * jnp.where(self.watts_of_available, available, 1)
        p = jnp.minimum(jnp.minimum(available, ceiling), jax.lax.rsqrt(1 + self.kvar_per_kw**2))
        headroom = jnp.sqrt(jnp.maximum(1 - p**2, 0))
        q = self.volt_var(voltage) * jnp.where(self.vars_of_headroom, headroom, 1)
        able = jnp.where(p < self.full_vars_from, divide(p, self.full_vars_from), 1)
        able *= p >= self.vars_from
        q = jnp.clip(q + self.kvar_per_kw * p, able * self.least_vars, able * self.most_vars)
        q = jnp.where(self.watt_priority, jnp.clip(q, -headroom, headroom), q)
        return jnp.minimum(p, jnp.sqrt(jnp.maximum(1 - q**2, 0))), q


class Lag(NamedTuple):
    """The voltage that each inverter acts on, which trails the one it sees, and its output."""

    voltage: PerInverter
    gap: PerInverter
    share: PerInverter
    kw: PerInverter
    kvar: PerInverter


class Inverters(NamedTuple):
    """Inverters in a chunk of operating points. Unused ports have a `share` of zero."""

    law: Law
    ports: Int[Array, "inverters width"]
    share: Float[Array, "inverters width #points"]
    per_volt: Float[Array, "inverters width #points"]
    available_kw: PerInverter
    kva: PerInverter

    def seen(self, volts: Phasors) -> PerInverter:
        """The mean magnitude across each inverter's ports, in p.u."""
        return (jnp.sqrt(rows_of(squared(volts), self.ports)) * self.per_volt * self.share).sum(1)

    def start(self, volts: Phasors) -> Lag:
        voltage = self.seen(volts)
        return self._lag(voltage, jnp.zeros_like(voltage), jnp.ones_like(voltage))

    def added_to(self, power: Phasors, lag: Lag) -> Phasors:
        """The ports' VA with the inverters'."""
        shared = 1000 * jnp.stack([lag.kw, lag.kvar], axis=1)[:, None] * self.share[:, :, None]
        return power.at[self.ports].add(shared, mode="promise_in_bounds")

    def follow(self, lag: Lag, volts: Phasors) -> Lag:
        """Move towards these port voltages."""
        gap = self.seen(volts) - lag.voltage
        swung = gap * lag.gap < -SWING * lag.gap**2
        share = jnp.clip(lag.share * jnp.where(swung, SHRINK, GROW), LEAST_SHARE, 1)
        return self._lag(lag.voltage + share * gap, gap, share)

    def _lag(self, voltage: PerInverter, gap: PerInverter, share: PerInverter) -> Lag:
        p, q = self.law(voltage, divide(self.available_kw, self.kva))
        return Lag(voltage, gap, share, p * self.kva, q * self.kva)
