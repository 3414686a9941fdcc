"""pandapower's transformers as OpenDSS ones, and whether their phase shifts survive the change."""

import cmath
import math
import re
from collections import defaultdict
from dataclasses import dataclass

from jaxwdar.grid.notes import Findings
from jaxwdar.grid.pandapower.tables import Row

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# In OpenDSS a winding lags the first by this much where one is delta and the other wye.
DELTA_WYE_DEGREES = 30.0
# Round a loop, a shift that is wrong by less than this drives no current that matters.
SAME_DEGREES = 0.01


@dataclass(frozen=True)
class Link:
    """Two buses that an element joins, and the degrees of lag that its translation lacks."""

    row: Row
    near: str
    far: str
    lost_degrees: float = 0.0


def transformer_properties(
    row: Row, buses: list[str], by_shift: bool, findings: Findings
) -> tuple[str, list[Link]]:
    """The OpenDSS properties of a `trafo` or `trafo3w`, and a link to each lower winding.

    With `by_shift`, a vector group that would not give the transformer's phase shift is replaced
    by one that does.
    """
    sides = SIDES[row.table]
    shifts = [row.number(f"shift{f'_{s}' * (len(sides) > 2)}_degree", 0.0) for s in sides[1:]]
    conns = _connections(row, shifts, by_shift, findings)
    taps = dict.fromkeys(sides, complex(1))
    for changer in ("tap", "tap2"):
        if (side := row.text(f"{changer}_side")) in taps:
            taps[side] *= _tap(row, changer, findings)
    links = [
        Link(row, buses[0], bus, shift + math.degrees(cmath.phase(taps["hv"] / taps[side])) - lag)
        for side, bus, shift, lag in zip(sides[1:], buses[1:], shifts, _lags(conns), strict=True)
    ]
    if row.has("vk0_percent") and row.text("vk0_percent") != row.text("vk_percent"):
        findings.note("vk0_percent is taken to equal vk_percent in", row.label)
    mva, sizes = _two_windings(row) if len(sides) == 2 else _three_windings(row)
    iron = row.number("pfe_kw", 0.0) / (10 * mva)
    magnetising = math.sqrt(max(row.number("i0_percent", 0.0) ** 2 - iron**2, 0))
    properties = (
        f"windings={len(sides)} buses=[{' '.join(buses)}] conns=[{' '.join(conns)}] "
        f"kvs={[row.number(f'vn_{side}_kv', positive=True) for side in sides]} "
        f"taps={[abs(tap) for tap in taps.values()]} %noloadloss={iron} %imag={magnetising} {sizes}"
    )
    return properties, links


def broken_loop(links: list[Link]) -> Link | None:
    """A link that closes a loop round which the translation has another phase shift, if any.

    On a radial path a lost shift turns all that lies beyond alike, and changes no magnitude.
    """
    leaving = defaultdict(list)
    for link in links:
        leaving[link.near].append((link, link.far, link.lost_degrees))
        leaving[link.far].append((link, link.near, -link.lost_degrees))
    lost: dict[str, float] = {}
    for start in leaving:
        queue = [] if start in lost else [start]
        lost.setdefault(start, 0.0)
        for here in queue:
            for link, there, degrees in leaving[here]:
                if there not in lost:
                    lost[there] = lost[here] + degrees
                    queue.append(there)
                elif abs(math.remainder(lost[here] + degrees - lost[there], 360)) > SAME_DEGREES:
                    return link
    return None


def _connections(row: Row, shifts: list[float], by_shift: bool, findings: Findings) -> list[str]:
    turned = [abs(math.remainder(shift, 60)) > DELTA_WYE_DEGREES / 2 for shift in shifts]
    group = ["d", *["yn"] * len(shifts)]
    if not all(turned):
        group = ["yn", *("d" if each else "yn" for each in turned)]
    usual = ["wye" if "n" in winding else "delta" for winding in group]
    name = group[0].upper() + "".join(group[1:])
    stated = re.findall(r"[dyz]n?", row.text("vector_group").lower())
    if len(stated) != len(group):
        findings.note(f"No vector_group, so {name} is assumed for", row.label)
        return usual
    conns = ["wye" if "n" in winding else "delta" for winding in stated]
    if by_shift and _lags(conns) != _lags(usual):
        reason = f"To keep their phase shift in a meshed network, these are taken as {name}"
        findings.warn(reason, row.label)
        return usual
    if not set(stated) <= {"d", "yn"}:
        findings.note("Ungrounded windings are taken as delta, and zigzag as wye, in", row.label)
    return conns


def _lags(conns: list[str]) -> list[float]:
    """How far each lower winding lags the first in OpenDSS, which turns deltas by the first two."""
    degrees = -DELTA_WYE_DEGREES if conns[:2] == ["delta", "delta"] else DELTA_WYE_DEGREES
    return [degrees * (conn != conns[0]) for conn in conns[1:]]


def _tap(row: Row, changer: str, findings: Findings) -> complex:
    """The factor on a winding's voltage. Only its magnitude reaches the model."""
    for field in (f"{changer}_dependency_table", f"{changer}_at_star_point"):
        if row.flag(field, False):
            findings.warn(f"{field} is ignored in", row.label)
    neutral = row.number(f"{changer}_neutral", 0.0)
    steps = row.number(f"{changer}_pos", neutral) - neutral
    if not steps:
        return 1
    # Before pandapower 3 there was no type, only a flag for a phase shifter.
    kind = "Ideal" if row.flag(f"{changer}_phase_shifter", False) else "Ratio"
    if f"{changer}_changer_type" in row.values:
        kind = row.text(f"{changer}_changer_type")
    if kind not in ("Ideal", "Ratio", "Symmetrical") or not row.has(f"{changer}_neutral"):
        lacking = f"{changer}_neutral" if kind else f"{changer}_changer_type"
        if not row.flag(f"{changer}_dependency_table", False):
            findings.warn(f"No {lacking}, so as in pandapower the tap has no effect, in", row.label)
        return 1
    angle = math.radians(row.number(f"{changer}_step_degree", 0.0))
    share = steps * row.number(f"{changer}_step_percent", 0.0) / 100
    if kind == "Ideal" or angle:
        findings.note("The taps' shift of the phase is ignored in", row.label)
    if kind == "Ideal":
        return cmath.rect(1, steps * angle or share)
    findings.note(f"Taps are held at {changer}_pos in", row.label)
    return 1 + cmath.rect(share, angle)


def _two_windings(row: Row) -> tuple[float, str]:
    """One unit's MVA, and the properties that give the ratings and impedances."""
    mva, impedance = row.number("sn_mva", positive=True), _impedance(row, "")
    kva = 1000 * mva * row.number("parallel", 1.0, positive=True)
    return mva, (
        f"kvas=[{kva} {kva}] xhl={impedance.imag} %rs={[impedance.real / 2] * 2} "
        f"normhkva={kva * row.number('df', 1.0)}"
    )


def _three_windings(row: Row) -> tuple[float, str]:
    sides = SIDES[row.table]
    mva = [row.number(f"sn_{side}_mva", positive=True) for side in sides]
    # pandapower gives hv-mv, mv-lv and lv-hv, each on the smaller rating of the pair.
    pairs = [
        _impedance(row, f"_{side}") * mva[0] / min(mva[k], mva[(k + 1) % 3])
        for k, side in enumerate(sides)
    ]
    star = [sum(pairs).real / 2 - pairs[(k + 1) % 3].real for k in range(3)]
    return mva[0], (
        f"kvas={[1000 * each for each in mva]} %rs={star} xhl={pairs[0].imag} "
        f"xlt={pairs[1].imag} xht={pairs[2].imag} normhkva={1000 * mva[0]}"
    )


def _impedance(row: Row, side: str) -> complex:
    """In per cent."""
    resistance = row.number(f"vkr{side}_percent")
    whole = row.number(f"vk{side}_percent", positive=True)
    if whole <= abs(resistance):
        raise row.error(f"has vkr{side}_percent no less than vk{side}_percent. Correct it")
    return complex(resistance, math.sqrt(whole**2 - resistance**2))
