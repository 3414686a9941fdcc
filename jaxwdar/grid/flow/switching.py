"""Regulators and capacitors inside the flow: their currents, and OpenDSS's static control.

The network is factorised once, with the devices where the feeder holds them. Elsewhere a device's
admittance differs by `ΔY`, which is made up by injecting the compensation currents `j = −ΔY u` at
its terminals. With `Z` the impedance between those terminals, and `u₀` their voltages without `j`,
that is `j = −(I + ΔY Z)⁻¹ ΔY u₀`: one small system for each operating point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxwdar.grid.controls.equipment import (
    BY_CURRENT,
    BY_TIME,
    BY_VOLTAGE,
    MEAN,
    POSITION_ROUNDING,
    CapacitorRule,
    Controls,
    RegulatorRule,
    Sensors,
    term_weights,
)
from jaxwdar.grid.flow.transfer import Phasors, as_complex
from jaxwdar.model.arrays import one_by_one

# A regulator goes this share of the way to its target at a time, and at least one step.
APPROACH = 0.7
# A point is given up when a device has turned back this often. Half as often counts as hunting.
MOST_REVERSALS = 8
FORESEEN_REVERSALS = 2
LONGEST_INVERSE_TIME = 10.0  # the most that an inverse-time control divides its delay by

PerDevice = Float[Array, "devices #points"]
Flags = Bool[Array, "devices points"]


class Compensation(NamedTuple):
    """`j = gain @ (u − impedance @ j)`, where `u` includes the effect of the previous `j`."""

    gain: Complex[Array, "ports ports points"]
    impedance: Complex[Array, "ports ports"]

    def __call__(self, volts: Phasors, previous: Phasors) -> Phasors:
        without = as_complex(volts) - self.impedance @ as_complex(previous)
        currents = (self.gain * without[None]).sum(axis=1)
        return jnp.stack([currents.real, currents.imag], axis=1)


class Setting(NamedTuple):
    """The state of the controls."""

    position: PerDevice
    switched: Flags
    """A regulator is in its reverse mode; a capacitor has been opened, and must discharge."""
    direction: PerDevice
    reversals: Int[Array, "devices points"]

    @classmethod
    def at(cls, position: PerDevice) -> "Setting":
        none = jnp.zeros(position.shape, int)
        return cls(position, none > 0, 0 * position, none)


class Wish(NamedTuple):
    """What each control would do, and after how many seconds. Only the soonest are carried out."""

    move: PerDevice
    delay: PerDevice
    mode_delay: PerDevice
    """Until a regulator changes between forward and reverse; infinite if it would not."""


class Switching(NamedTuple):
    """`Controls.devices` as arrays. Regulators come first."""

    held: PerDevice
    lowest: PerDevice
    highest: PerDevice
    step: PerDevice
    terms: Complex[Array, "terms ports ports"]
    owner: Int[Array, " terms"]
    order: Float[Array, "terms 1"]
    impedance: Complex[Array, "ports ports"]
    used: Bool[Array, "5 devices width 1"]
    """Which rows of the padded `Sensors` are real."""
    regulators: Any
    capacitors: Any
    foresight: Float[Array, "sensors 2 devices"] | None = None
    """How the sensors follow the positions. With it, the controls act many times between flows."""

    @classmethod
    def of(cls, controls: Controls, impedance: np.ndarray) -> "Switching":
        devices, (terms, owner) = controls.devices, controls.terms
        ranges = np.array([(d.position, d.lowest, d.highest, d.step) for d in devices], float)
        rows = np.array([[part.shape[0] for part in device.sensors] for device in devices]).T
        rules = [
            [device.rule for device in devices if isinstance(device.rule, kind)]
            for kind in (RegulatorRule, CapacitorRule)
        ]
        return jax.device_put(
            cls._make(
                (
                    *ranges.T[..., None],
                    terms,
                    owner,
                    (np.arange(len(owner)) - np.searchsorted(owner, owner) + 1.0)[:, None],
                    impedance,
                    (np.arange(rows.max()) < rows[..., None])[..., None],
                    *map(_stacked, rules),
                    None,
                )
            )
        )

    def given_up(self, setting: Setting) -> Bool[Array, " points"]:
        return (setting.reversals >= MOST_REVERSALS).any(axis=0)

    def hunting(self, setting: Setting) -> Flags:
        return (setting.reversals >= MOST_REVERSALS // 2) & self.given_up(setting)[None]

    def admittance_change(self, position: Any) -> Any:
        """`ΔY` for each point. NumPy arrays stay NumPy's."""
        now, held = (
            term_weights(at[self.owner], self.step[self.owner], self.order)
            for at in (position, self.held)
        )
        # The weights are real, and a real product is far quicker than a complex one.
        terms = self.terms.reshape(len(self.terms), -1)
        change = (now - held).T @ terms.real + 1j * ((now - held).T @ terms.imag)
        return change.reshape(-1, *self.impedance.shape)

    def compensation(self, position: PerDevice) -> Compensation:
        change = self.admittance_change(position)
        system = jnp.eye(len(self.impedance))[None] + change @ self.impedance
        gain = jax.vmap(one_by_one(jnp.linalg.solve))(system, change)
        return Compensation(jnp.moveaxis(-gain, 0, -1), self.impedance)

    def look_ahead(
        self, before: Setting, after: Setting, sensed: Phasors, clock: Float[Array, " points"]
    ) -> Setting:
        """Go on from `after`, with readings foreseen from those that were `sensed` at `before`."""
        if (foresight := self.foresight) is None:
            return after

        def advance(loop: tuple[Setting, Array]) -> tuple[Setting, Array]:
            now = loop[0]
            foreseen = sensed + foresight @ (now.position - before.position)
            then, _, acted = self.act(now, foreseen, clock)
            # Whether a control hunts is for true flows to say.
            acted &= (then.reversals <= jnp.maximum(now.reversals, FORESEEN_REVERSALS)).all(axis=0)
            return jax.tree.map(lambda a, b: jnp.where(acted[None], a, b), then, now), acted.any()

        moved = (after.position != before.position).any()
        return jax.lax.while_loop(lambda loop: loop[1], advance, (after, moved))[0]

    def act(
        self, setting: Setting, sensed: Phasors, clock: Float[Array, " points"]
    ) -> tuple[Setting, Flags, Bool[Array, " points"]]:
        """One control iteration: the next setting, who is out of range, and where any acted."""
        readings = as_complex(sensed).reshape(*self.used.shape[:3], -1)
        count = 0 if self.regulators is None else len(self.regulators.delay)
        wishes = []
        for rule, own in ((self.regulators, slice(count)), (self.capacitors, slice(count, None))):
            if rule is not None:
                seen = Sensors(*readings[:, own]), Sensors(*self.used[:, own])
                state = setting.position[own], setting.switched[own]
                wishes.append(
                    _regulate(rule, *seen, *state, self.step[own])
                    if isinstance(rule, RegulatorRule)
                    else _switch(rule, *seen, *state, clock)
                )
        wish = jax.tree.map(lambda *parts: jnp.concatenate(parts), *wishes)

        room = jnp.where(
            wish.move > 0, self.highest - setting.position, setting.position - self.lowest
        )
        wanted = abs(wish.move) > 0
        possible = wanted & (room > POSITION_ROUNDING)
        delay = jnp.where(possible, wish.delay, jnp.inf)
        soonest = jnp.minimum(delay, wish.mode_delay).min(axis=0)
        acting = jnp.isfinite(soonest) & ~self.given_up(setting) & jnp.isfinite(sensed[0, 0])
        moves, turns = ((part == soonest[None]) & acting[None] for part in (delay, wish.mode_delay))
        direction = jnp.where(moves, jnp.sign(wish.move), setting.direction)
        moved = jnp.clip(setting.position + wish.move, self.lowest, self.highest)
        is_regulator = self.step > 0
        after = Setting(
            jnp.where(moves, moved, setting.position),
            jnp.where(
                is_regulator, setting.switched ^ turns, setting.switched | moves & (moved == 0)
            ),
            direction,
            setting.reversals + ((direction * setting.direction < 0) | turns),
        )
        return after, wanted & ~possible & is_regulator, acting


def _stacked(rules: list[Any]) -> Any:
    """One rule whose numbers are columns."""
    return jax.tree.map(lambda *values: np.array(values)[:, None], *rules) if rules else None


def _chosen(phasors: Array, used: Array, phases: Array) -> Float[Array, "devices width points"]:
    """The weight of each phase in a control's reading."""
    score = jnp.where(used, abs(phasors) * phases[:, None], -jnp.inf)
    extreme = jax.nn.one_hot(score.argmax(axis=1), score.shape[1], axis=1)
    return jnp.where(phases[:, None] == MEAN, used / used.sum(axis=1, keepdims=True), extreme)


def _power(seen: Sensors) -> Complex[Array, "devices points"]:
    """The VA into the measured terminal."""
    return (seen.terminal_volts * seen.terminal_amps.conj()).sum(axis=1)


def _regulate(
    rule: Any, seen: Sensors, used: Sensors, position: PerDevice, reverse: Flags, step: PerDevice
) -> Wish:
    target, band, line_drop, line_drop_magnitude = (
        jnp.where(reverse, backward, forward) for forward, backward in rule[:4]
    )
    weight = _chosen(seen.voltage, used.voltage, rule.voltage_phases)
    voltage, local, current = ((weight * phasors).sum(axis=1) for phasors in seen[:3])
    level = abs(voltage + line_drop * current) - line_drop_magnitude * abs(current)
    # In reverse it regulates its other side, whose voltage it knows through the ratio.
    other_side = reverse & ~rule.cogeneration
    level = jnp.where(other_side, level / (1 + step * position), level)
    error = jnp.where(abs(target - level) > band / 2, target - level, 0)
    error = jnp.where(abs(local) > rule.voltage_limit, rule.voltage_limit - abs(local), error)
    steps = jnp.round(error * rule.steps_per_volt)
    steps = jnp.where(other_side, -jnp.sign(rule.steps_per_volt) * steps, steps)
    haste = jnp.minimum(2 * abs(rule.target[0] - level) / rule.band[0], LONGEST_INVERSE_TIME)
    delay = rule.delay / jnp.where(rule.inverse_time, haste, 1)

    to_neutral = reverse & rule.reverse_neutral
    steps = jnp.where(to_neutral, jnp.round(-position), steps)
    size = jnp.minimum(jnp.maximum(jnp.floor(APPROACH * abs(steps)), 1), rule.most_steps)
    turns = jnp.where(reverse, -1, 1) * _power(seen).real > rule.reverse_watts
    return Wish(
        jnp.sign(steps) * size,
        jnp.where(to_neutral, rule.neutral_delay, delay),
        jnp.where(turns & (rule.most_steps > 0), rule.reverse_delay, jnp.inf),
    )


def _switch(
    rule: Any, seen: Sensors, used: Sensors, position: PerDevice, opened: Flags, clock: Array
) -> Wish:
    voltage = (_chosen(seen.voltage, used.voltage, rule.voltage_phases) * abs(seen.voltage)).sum(1)
    current = (_chosen(seen.current, used.current, rule.current_phases) * abs(seen.current)).sum(1)
    level = jnp.where(rule.kind == BY_CURRENT, current, _power(seen).imag / 1000)
    on = jnp.where(rule.kind == BY_VOLTAGE, voltage < rule.on, level > rule.on)
    off = jnp.where(rule.kind == BY_VOLTAGE, voltage > rule.off, level < rule.off)
    begun, ended = clock[None] >= rule.on, clock[None] >= rule.off
    on = jnp.where(rule.kind == BY_TIME, begun & ~(ended & (rule.off > rule.on)), on)
    off = jnp.where(rule.kind == BY_TIME, jnp.where(rule.off > rule.on, ~on, ended & ~begun), off)

    closed = position > 0
    down = closed & (off | (voltage > rule.override[1]))
    up = ~down & (on | (~closed & (voltage < rule.override[0])))
    delay = jnp.where(down, rule.off_delay, rule.on_delay + opened * rule.dead_time)
    return Wish(1.0 * up - down, delay, jnp.full(delay.shape, jnp.inf))
