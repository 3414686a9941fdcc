"""Figures as sentences, the same on the console, in messages and in the report."""

import math
from collections.abc import Mapping, Sequence

from jaxwdar.study.assessment import Correction, Relief
from jaxwdar.text import SHOWN as SHOWN
from jaxwdar.text import listed as listed

SIGNIFICANT_DIGITS = 4
MOST_DECIMALS = 3
# The change in each parameter that a planner would think of, and its name.
PLANNER_STEPS = {
    "epsilon": (0.001, "+0.001 on the radius epsilon"),
    "beta": (0.01, "+0.01 on the risk level beta"),
    "beta_curtailment": (0.01, "+0.01 on the curtailment's risk level"),
    "gamma": (0.01, "+1 point on the curtailment budget"),
    "v_min": (-0.01, "-0.01 p.u. on the lower limit"),
    "v_max": (0.01, "+0.01 p.u. on the upper limit"),
}


def amount(value: float, sign: str = "") -> str:
    """Such as 12,345 or 1.234; `sign="+"` shows the sign of a change."""
    if not math.isfinite(value):
        return "not a number"
    if round(value, MOST_DECIMALS) == 0:
        return "0"
    decimals = SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(abs(value)))
    return f"{value:{sign},.{min(max(decimals, 0), MOST_DECIMALS)}f}"


def percent(share: float) -> str:
    return f"{100 * share:.2f} %"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def hours_text(labels: Sequence[str], hours: Sequence[int]) -> str:
    """Such as "41 hours (21 Jun 12:00, 22 Jun 12:00, 3 Jul 13:00 and 38 more)"."""
    return f"{counted(len(hours), 'hour')} ({listed([labels[hour] for hour in hours])})"


def planner_slopes(sensitivities: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Such as "+0.01 p.u. on the upper limit: +1,175 kW, +2,010,000 kWh"."""
    capacity, energy = sensitivities["capacity_kw"], sensitivities["energy_kwh"]
    return [
        f"{text}: {amount(step * capacity[name], '+')} kW, {amount(step * energy[name], '+')} kWh"
        for name, (step, text) in PLANNER_STEPS.items()
        if name in capacity
    ]


def worth_text(relief: Relief) -> str:
    """Such as "+140 kW, +231,000 kWh"; empty if neither is known."""
    figures = ((relief.capacity_kw, "kW"), (relief.energy_kwh, "kWh"))
    return ", ".join(f"{amount(x, '+')} {unit}" for x, unit in figures if x is not None)


def relief_text(relief: Relief) -> str:
    """Such as "10 A more on line.l1: +140 kW, +231,000 kWh (binds in 41 hours)"."""
    remarks = [f"binds in {counted(len(relief.hours), 'hour')}"] if relief.hours else []
    remarks += ["a default rating"] if relief.default_rating else []
    text = f"{relief.action}: {worth_text(relief) or 'binds'}"
    return text + (f" ({'; '.join(remarks)})" if remarks else "")


def zones_note(units: int, zones: int | None) -> list[str]:
    """What must be said of an answer that was found with zones."""
    if not zones:
        return []
    return [
        f"The {counted(units, 'unit')} share the policies of {counted(zones, 'zone')}. The answer "
        "holds for every unit, but may be a few per cent short of the ungrouped one; --zones none "
        "finds that, in more time and memory."
    ]


HELD_BACK = (
    "With more PV the AC flow is too far from the linear model for the correction to follow, so "
    "the size ceilings were lowered. The feeder may host more than this."
)


def hunting_text(devices: list[str], hours: float) -> str:
    """The warning for controls that hunt in up to so many hours a year."""
    return (
        f"The control of {listed(devices)} hunts in up to {hours:,.1f} hours a year: it keeps "
        "turning back, and its last position is taken. Widen its band in the feeder file."
    )


def correction_text(correction: Correction) -> str:
    verdict = "settled in" if correction.settled else "did not settle in"
    return (
        f"The AC correction {verdict} {counted(correction.rounds, 'solve')}: at "
        f"{counted(correction.points, 'binding point')} the model is within "
        f"{correction.voltage_pu:.1e} p.u. and {percent(correction.rating_share)} of rating of "
        f"the AC flow (uncorrected: {correction.first_voltage_pu:.1e} p.u. and "
        f"{percent(correction.first_rating_share)})."
    )
