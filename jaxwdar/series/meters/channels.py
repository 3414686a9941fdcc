"""From the channels of one meter to its net load: registers, tariffs, import and export."""

from dataclasses import dataclass, replace

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import DAY, HOUR, Intervals
from jaxwdar.series.meters.labels import EXPORT, GENERATION, IMPORT, NET, USE, Label
from jaxwdar.series.tables import units
from jaxwdar.series.tables.files import some
from jaxwdar.series.types import Description

_REGISTER_READINGS = 24  # that do not fall, before a channel is taken for a running total
_READINGS_A_FALL = 1000  # a register rolls over or is exchanged, but rarely
_REGISTER_LEVEL = 50  # times its usual rise, where a register stands when it does
_TIMES_OF_DAY = 3  # at which a register rises; a load that steps up at midnight is none
_STEADY = 0.9  # share of the times at which a channel is read, for an empty one to be a gap
_SAME = 0.02  # relative difference within which one channel is the total of the others


@dataclass(frozen=True)
class Channel:
    """One series of a meter."""

    meter: str
    label: Label  # with the unit in force
    column: str
    alias: str | None = None
    in_doubt: bool = False  # it has no unit, and neither its heading nor the user calls it a load


def net_load(
    part: Intervals,
    channels: list[Channel],
    readings: np.ndarray,
    chosen: bool,
    description: Description,
) -> tuple[np.ndarray, str | None]:
    """A meter's kW, from times × channels readings. `chosen` means that the user listed them.

    Returns:
        The net load, and EXPORT or GENERATION if the meter has only that, else None.
    """
    labels = [channel.label for channel in channels]
    counting = [_is_register(part, *it) for it in zip(labels, readings.T, strict=True)]
    if any(counting):  # an export or night register may stand still from start to end
        counting = [
            known or (_may_count(label) and _never_falls(_without_dropouts(values)))
            for known, label, values in zip(counting, labels, readings.T, strict=True)
        ]
    by_direction: dict[str, list[tuple[Label, np.ndarray]]] = {}
    for label, values, is_register in zip(labels, readings.T, counting, strict=True):
        kw = _kw(part, label, values, is_register, description)
        marked = replace(label, kinds=label.kinds | {"counted"}) if is_register else label
        by_direction.setdefault(label.direction or USE, []).append((marked, kw))
    flows = {it: _added(part, found, chosen) for it, found in by_direction.items()}
    if len(flows) == 1:
        ((direction, kw),) = flows.items()
        return (-np.abs(kw), direction) if direction in (EXPORT, GENERATION) else (kw, None)
    inward, outward = _opposed(flows)
    if inward is None or outward is None:
        return (flows[inward], None) if inward else (-np.abs(flows[EXPORT]), EXPORT)
    description.note(f"A meter's {outward} is subtracted from its {inward}.")
    out = np.abs(np.nan_to_num(flows[outward]))
    return np.where(np.isnan(flows[inward]) & (out > 0), 0, flows[inward]) - out, None


def _opposed(flows: dict[str, np.ndarray]) -> tuple[str | None, str | None]:
    """The two directions whose difference passes the connection, so that none counts twice."""
    if IMPORT in flows and EXPORT in flows:
        return IMPORT, EXPORT
    if NET in flows:
        return NET, None
    if USE in flows and GENERATION in flows and EXPORT in flows:
        # A "consumption" that goes on while power is exported includes what the panels supply.
        exporting = np.abs(flows[EXPORT]) > np.nanmax(np.abs(flows[EXPORT]), initial=0) / 2
        gross = exporting.any() and np.mean(flows[USE][exporting] > 0) > _STEADY
        return USE, GENERATION if gross else EXPORT
    inward = next((it for it in (USE, IMPORT) if it in flows), None)
    outward = next((it for it in (EXPORT, GENERATION) if it in flows), None)
    return (IMPORT, None) if outward is None else (inward, outward)


def _added(part: Intervals, found: list[tuple[Label, np.ndarray]], chosen: bool) -> np.ndarray:
    """The sum of the tariffs or phases of one direction, or their total if that is given too."""
    if len(found) == 1:
        return found[0][1]
    # Energy is what is billed; a power beside it is often the interval's peak. A maximum, and a
    # register beside the energy of its intervals, say the same again.
    energy = [it for it in found if units.is_energy(it[0].unit or "")]
    table = np.array([kw for _, kw in found])
    known = (~np.isnan(table)).sum(axis=0)
    if known.max() > 1 and not chosen:
        found = energy or found
        for lesser in ("extreme", "counted"):
            whole = [it for it in found if not it[0].kinds & {lesser, "tariff"}]
            found = [it for it in found if lesser not in it[0].kinds] if whole else found
        table = np.array([kw for _, kw in found])
        summed = np.nansum(table, axis=0)
        for label, kw in found:
            is_total = np.nansum(np.abs(summed - 2 * kw)) < _SAME * np.nansum(np.abs(kw))
            if "tariff" not in label.kinds and (is_total or "total" in label.kinds):
                return kw
        if sum("tariff" not in label.kinds for label, _ in found) > 1:
            raise InputError(
                f"{part.name}: cannot tell which column holds the load, or whether these add up: "
                f"{some([label.text for label, _ in found], 20)}. Set load_column to one, or "
                "list those to add in load_channels."
            )
    missing = np.isnan(table)
    in_turns = (~missing).sum(axis=0).max() <= 1
    steady = (missing.mean(axis=1) < 1 - _STEADY) & ~in_turns
    return np.where(missing.all(axis=0) | missing[steady].any(axis=0), np.nan, np.nansum(table, 0))


def _kw(
    part: Intervals, label: Label, values: np.ndarray, is_register: bool, description: Description
) -> np.ndarray:
    unit, minutes = label.unit, part.facts["minutes"]
    if is_register:
        tell = description.note if unit else description.warn
        tell(
            f"{label.text!r} does not fall, so it is read as a running total"
            + ("." if unit else " of kWh. If that is not its unit, set load_unit.")
        )
        return _register_power(part, values) * units.kilo(unit or "kWh")
    if unit is None and minutes != 60:
        energy = units.is_energy(label.assumed_unit)
        description.warn(
            f"Meter readings every {minutes:g} minutes name no unit and are read as "
            f"{label.assumed_unit}. If they are "
            + (
                "power, set load_unit to kW."
                if energy
                else "energy per interval, set load_unit to kWh."
            )
        )
    elif unit is None:
        description.note("Hourly meter readings name no unit and are read as kW (load_unit).")
    if units.is_energy(label.assumed_unit):
        values = values * (HOUR / part.length)
    elif _is_register(part, replace(label, unit="kWh"), values):
        description.warn(
            f"{part.name}: column {label.text!r} never falls. If it is a running total of energy, "
            "set load_unit to kWh."
        )
    return values * units.kilo(unit or "kW")


def _may_count(label: Label) -> bool:
    return label.unit is None or units.is_energy(label.unit)


def _never_falls(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values[~np.isnan(values)]) >= 0))


def _without_dropouts(values: np.ndarray) -> np.ndarray:
    """A logger writes 0 where it could not read the register, which then goes on as before."""
    read = np.flatnonzero(values > 0)
    zeros = np.flatnonzero(values == 0)
    after = np.searchsorted(read, zeros)
    inside = (after > 0) & (after < len(read))
    zeros, after = zeros[inside], after[inside]
    lost = zeros[values[read[after]] >= values[read[after - 1]]]
    if len(lost) > (1 - _STEADY) * len(values):
        return values
    values = values.copy()
    values[lost] = np.nan
    return values


def _is_register(part: Intervals, label: Label, values: np.ndarray) -> bool:
    if not _may_count(label) or np.count_nonzero(values[1:] < values[:-1]) > len(values) / 8:
        return False
    values = _without_dropouts(values)
    known = ~np.isnan(values)
    values, times = values[known], part.start[known]
    rises = np.diff(values)
    if len(rises) < _REGISTER_READINGS - 1 or len(set(times[1:][rises > 0] % DAY)) < _TIMES_OF_DAY:
        return False
    level, before = _REGISTER_LEVEL * np.median(rises[rises > 0]), values[:-1][rises < 0]
    if "register" in label.kinds:  # it may be reset every day
        return len(before) <= 1 + (times[-1] - times[0]) / DAY
    rare = len(before) <= 1 + len(rises) // _READINGS_A_FALL and bool(np.all(before > level))
    return rare and (label.unit is not None or values[0] > level)


def _register_power(part: Intervals, values: np.ndarray) -> np.ndarray:
    """A register is read at an instant: the energy lies between one stamp and the next."""
    values = _without_dropouts(values)
    ends = part.facts["stamps"] == "end"
    rises, elapsed = np.diff(values), np.diff(part.start + ends * part.length)
    if (rises > 0).any():
        most = _REGISTER_LEVEL * np.quantile((rises / elapsed)[rises > 0], 0.9) * elapsed
        dial = 10 ** np.ceil(np.log10(np.maximum(values[:-1], 1)))
        near_end = values[:-1] > _STEADY * dial
        rises = np.where((rises < 0) & near_end & (rises + dial <= most), rises + dial, rises)
        # Any other fall or leap is a reset or a new meter, and the energy there is not known.
        rises[(rises < 0) | (rises > most)] = np.nan
    power = rises / elapsed * HOUR
    return np.r_[np.nan, power] if ends else np.r_[power, np.nan]
