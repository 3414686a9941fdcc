"""A pandapower network, written as the equivalent OpenDSS circuit."""

import cmath
import json
import math
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Script
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss.reader import vet_statements
from jaxwdar.grid.pandapower.tables import Row, Tables, read_tables

# Stands for an ideal source or switch.
NEGLIGIBLE_OHMS = 1e-6
# pandapower's voltage factor for the largest short-circuit power.
SHORT_CIRCUIT_FACTOR = 1.1
# Assumed where a line has no zero-sequence data: usual for overhead lines and four-core cables.
ZERO_SEQUENCE_RATIO = 3.0

_NO_ZERO_SEQUENCE = (
    f"No r0_ohm_per_km or x0_ohm_per_km, so {ZERO_SEQUENCE_RATIO:g} times the positive-sequence "
    "value is assumed for"
)
_UNSUPPORTED = ("impedance", "tcsc", "dcline", "vsc")
_LEFT_OUT = ("storage", "ward", "xward", "motor", "svc", "ssc", "controller")
# The table that a switch's `et` names, and the buses of its terminals.
_SWITCHED = {
    "l": ("line", ("from_bus", "to_bus")),
    "t": ("trafo", ("hv_bus", "lv_bus")),
    "t3": ("trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
}


def pandapower_script(network: Any, frequency: float | None = None) -> Script:
    writer = _Writer(read_tables(network))
    writer.write()
    script = vet_statements(writer.statements, writer.tables.source, frequency)
    notes = [f"{remark}: {some(names)}." for remark, names in writer.remarks.items()]
    return replace(script, notes=(*notes, *script.notes))


class _Writer:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.buses = {row.index: row for row in tables.rows["bus"]}
        self.statements: list[tuple[str, str]] = []
        self.remarks: defaultdict[str, list[str]] = defaultdict(list)
        self.elements: dict[str, Row] = {}

    def write(self) -> None:
        tables = self.tables
        for table in _UNSUPPORTED:
            for row in tables.in_service(table):
                raise row.error(
                    "is not supported. Replace it with a line or take it out of service"
                )
        for table in _LEFT_OUT:
            for row in tables.in_service(table):
                self.remarks["Left out, as they are not modelled"].append(row.label)
        if tables.frequency is not None:
            self.statements.append((tables.source, f"set defaultbasefrequency={tables.frequency}"))
        grids = self.connected("ext_grid", "bus") or [
            row for row in self.connected("gen", "bus") if row.flag("slack", False)
        ]
        if not grids:
            raise InputError(f"{tables.source}: no ext_grid is in service. Add one at the source.")
        for row in grids:
            self.source(row, first=row is grids[0])
        for row in self.connected("line", "from_bus", "to_bus"):
            self.line(row)
        for row in self.connected("trafo", "hv_bus", "lv_bus"):
            self.transformer(row)
        for row in self.connected("trafo3w", "hv_bus", "mv_bus", "lv_bus"):
            self.three_winding(row)
        for row in self.connected("switch", "bus"):
            self.switch(row)
        for row in self.connected("shunt", "bus"):
            self.shunt(row)
        for table in ("load", "asymmetric_load", "sgen", "asymmetric_sgen", "gen"):
            for row in self.connected(table, "bus"):
                if row not in grids:
                    self.device(row)
        self.describe_buses()

    def bus(self, row: Row, field: str = "bus") -> Row:
        bus = self.buses.get(row.number(field))
        if bus is None:
            raise row.error(f"has {field}={row.text(field)}, which is no bus. Correct it")
        return bus

    def connected(self, table: str, *ends: str) -> list[Row]:
        rows = self.tables.in_service(table)
        return [row for row in rows if all(self.bus(row, end).flag("in_service") for end in ends)]

    def say(self, row: Row, text: str) -> None:
        self.statements.append((f"{row.source}, {row.label}", text))

    def new(self, row: Row, kind: str, properties: str, suffix: str = "") -> None:
        element = f"{kind}.{row.name}{suffix}"
        # Several tables share one OpenDSS class, and their names may clash.
        while element in self.elements:
            element += f"_{row.table}"
        self.elements[element] = row
        self.say(row, f"new {element} {properties}")

    def source(self, row: Row, first: bool) -> None:
        bus = self.bus(row)
        kv = bus.number("vn_kv", positive=True)
        # As in pandapower, the positive sequence is held and the others see the fault impedance.
        z1 = z2 = z0 = complex(0, NEGLIGIBLE_OHMS)
        if row.has("s_sc_max_mva"):
            rx = row.number("rx_max", 0.0)
            ohms = SHORT_CIRCUIT_FACTOR * kv**2 / row.number("s_sc_max_mva", positive=True)
            z2 = complex(rx, 1) * ohms / math.hypot(rx, 1)
            z0 = complex(row.number("r0x0_max", rx), 1) * row.number("x0x_max", 1.0) * z2.imag
        self.remarks["The positive-sequence voltage is held, whatever the load, at"].append(
            row.label
        )
        impedances = " ".join(f"z{k}=[{z.real} {z.imag}]" for k, z in ((1, z1), (0, z0), (2, z2)))
        properties = (
            f"bus1={bus.name} basekv={kv} pu={row.number('vm_pu', 1.0)} "
            f"angle={row.number('va_degree', 0.0)} {impedances}"
        )
        if first:
            self.say(row, f"new circuit.pandapower {properties}")
        else:
            self.new(row, "vsource", properties, "_grid")

    def line(self, row: Row) -> None:
        parallel = row.number("parallel", 1.0, positive=True)
        values = []
        for part in "rx":
            positive = row.number(f"{part}_ohm_per_km")
            zero = row.number(f"{part}0_ohm_per_km", ZERO_SEQUENCE_RATIO * positive)
            values.append(f"{part}1={positive / parallel} {part}0={zero / parallel}")
            if not row.has(f"{part}0_ohm_per_km"):
                self.remarks[_NO_ZERO_SEQUENCE].append(row.label)
        if row.number("g_us_per_km", 0.0):
            self.remarks["g_us_per_km is ignored for"].append(row.label)
        c1 = row.number("c_nf_per_km", 0.0)
        values.append(f"c1={c1 * parallel} c0={row.number('c0_nf_per_km', c1) * parallel}")
        values.append(f"length={row.number('length_km', positive=True)} units=km")
        values.append(f"normamps={self.amps(row, 'max_i_ka') * row.number('df', 1.0) * parallel}")
        ends = f"bus1={self.bus(row, 'from_bus').name} bus2={self.bus(row, 'to_bus').name}"
        self.new(row, "line", f"{ends} {' '.join(values)}")

    def amps(self, row: Row, field: str) -> float:
        """Zero stands for no rating."""
        if not row.has(field) or row.text(field) == "inf":
            self.remarks[f"No {field}, and so no thermal limit, on"].append(row.label)
            return 0.0
        return 1000 * row.number(field)

    def transformer(self, row: Row) -> None:
        mva = row.number("sn_mva", positive=True)
        resistance, reactance = _impedance(row, "")
        kva = 1000 * mva * row.number("parallel", 1.0, positive=True)
        self.new(
            row,
            "transformer",
            f"{self.windings(row, ('hv', 'lv'), mva)} kvas=[{kva} {kva}] xhl={reactance} "
            f"%rs=[{resistance / 2} {resistance / 2}] normhkva={kva * row.number('df', 1.0)}",
        )

    def three_winding(self, row: Row) -> None:
        sides = ("hv", "mv", "lv")
        mva = [row.number(f"sn_{side}_mva", positive=True) for side in sides]
        # pandapower gives hv-mv, mv-lv and lv-hv, each on the smaller rating of the pair.
        pairs = [
            complex(*_impedance(row, f"_{side}")) * mva[0] / min(mva[k], mva[(k + 1) % 3])
            for k, side in enumerate(sides)
        ]
        star = [sum(pairs).real / 2 - pairs[(k + 1) % 3].real for k in range(3)]
        self.new(
            row,
            "transformer",
            f"{self.windings(row, sides, mva[0])} kvas={[1000 * each for each in mva]} %rs={star} "
            f"xhl={pairs[0].imag} xlt={pairs[1].imag} xht={pairs[2].imag} normhkva={1000 * mva[0]}",
        )

    def windings(self, row: Row, sides: tuple[str, ...], mva: float) -> str:
        shift = row.number("shift_degree", 0.0) % 60
        group = re.findall(r"[dyz]n?", row.text("vector_group").lower())
        if len(group) != len(sides):
            group = ["d" if shift else "yn"] + ["yn"] * (len(sides) - 1)
            assumed = group[0].upper() + "".join(group[1:])
            self.remarks[f"No vector_group, so {assumed} is assumed for"].append(row.label)
        elif not set(group) <= {"d", "yn"}:
            remark = "Ungrounded windings are taken as delta, and zigzag as wye, in"
            self.remarks[remark].append(row.label)
        if row.has("vk0_percent") and row.text("vk0_percent") != row.text("vk_percent"):
            self.remarks["vk0_percent is taken to equal vk_percent in"].append(row.label)
        taps = dict.fromkeys(sides, 1.0)
        for changer in ("tap", "tap2"):
            if (side := row.text(f"{changer}_side")) in taps:
                taps[side] *= self.tap_ratio(row, changer)
        iron = row.number("pfe_kw", 0.0) / (10 * mva)
        magnetising = math.sqrt(max(row.number("i0_percent", 0.0) ** 2 - iron**2, 0))
        buses = " ".join(self.bus(row, f"{side}_bus").name for side in sides)
        return (
            f"windings={len(sides)} buses=[{buses}] "
            f"conns=[{' '.join('wye' if 'n' in winding else 'delta' for winding in group)}] "
            f"kvs={[row.number(f'vn_{side}_kv', positive=True) for side in sides]} "
            f"taps={list(taps.values())} %noloadloss={iron} %imag={magnetising}"
        )

    def tap_ratio(self, row: Row, changer: str) -> float:
        """The factor on a winding's voltage. A changer's shift of the phase is left out."""
        neutral = row.number(f"{changer}_neutral", 0.0)
        steps = row.number(f"{changer}_pos", neutral) - neutral
        if not steps:
            return 1.0
        for field in (f"{changer}_dependency_table", f"{changer}_at_star_point"):
            if row.flag(field, False):
                self.remarks[f"{field} is ignored in"].append(row.label)
        # Before pandapower 3 there was no type, only a flag for a phase shifter.
        kind = "Ideal" if row.flag(f"{changer}_phase_shifter", False) else "Ratio"
        if f"{changer}_changer_type" in row.values:
            kind = row.text(f"{changer}_changer_type")
        angle = math.radians(row.number(f"{changer}_step_degree", 0.0))
        if kind == "Ideal" or angle:
            self.remarks["The taps' shift of the phase is ignored in"].append(row.label)
        if not kind:
            remark = f"No {changer}_changer_type, so as in pandapower the tap has no effect, in"
            self.remarks[remark].append(row.label)
        if kind in ("", "Ideal"):
            return 1.0
        self.remarks[f"Taps are held at {changer}_pos in"].append(row.label)
        return abs(1 + cmath.rect(steps * row.number(f"{changer}_step_percent", 0.0) / 100, angle))

    def switch(self, row: Row) -> None:
        kind = row.text("et")
        if kind == "b" and row.flag("closed") and self.bus(row, "element").flag("in_service"):
            ohms = row.number("z_ohm", 0.0) or NEGLIGIBLE_OHMS
            self.new(
                row,
                "line",
                f"bus1={self.bus(row).name} bus2={self.bus(row, 'element').name} length=1 "
                f"r1={ohms} r0={ohms} x1=0 x0=0 c1=0 c0=0 normamps={self.amps(row, 'in_ka')}",
            )
        elif kind in _SWITCHED and not row.flag("closed"):
            table, ends = _SWITCHED[kind]
            for element, branch in self.elements.items():
                if (branch.table, branch.index) == (table, row.number("element")):
                    for terminal, end in enumerate(ends, start=1):
                        if branch.number(end) == row.number("bus"):
                            self.say(row, f"open {element} {terminal}")

    def shunt(self, row: Row) -> None:
        bus, steps = self.bus(row), row.number("step", 1.0)
        kv = row.number("vn_kv", bus.number("vn_kv"))
        kvar, mw = 1000 * steps * row.number("q_mvar"), steps * row.number("p_mw", 0.0)
        if row.flag("step_dependency_table", False):
            self.remarks["step_dependency_table is ignored in"].append(row.label)
        if kvar:
            kind = "reactor" if kvar > 0 else "capacitor"
            self.new(row, kind, f"bus1={bus.name} kv={kv} kvar={abs(kvar)}")
        if mw:
            self.new(row, "reactor", f"bus1={bus.name} r={kv**2 / mw} x=0", "_loss")

    def device(self, row: Row) -> None:
        bus, delta = self.bus(row), row.text("type") == "delta"
        kv, scale = bus.number("vn_kv", positive=True), 1000 * row.number("scaling", 1.0)
        parts = {"": (f"bus1={bus.name} conn={'delta' if delta else 'wye'} kv={kv}", "")}
        if row.table.startswith("asymmetric"):
            for k, phase in enumerate("abc", start=1):
                if row.number(f"p_{phase}_mw", 0.0) or row.number(f"q_{phase}_mvar", 0.0):
                    nodes = f"{k}.{k % 3 + 1} kv={kv}" if delta else f"{k} kv={kv / math.sqrt(3)}"
                    parts[phase] = (f"phases=1 bus1={bus.name}.{nodes}", f"_{phase}")
            if len(parts) > 1:
                del parts[""]
        if row.table == "gen":
            self.remarks["Voltage control is not modelled for"].append(row.label)
        if any(row.number(key, 0.0) for key in row.values if key.startswith("const_")):
            self.remarks["Taken as constant power, whatever their model"].append(row.label)
        for connection, phase in parts.values():
            required = None if row.table in ("load", "sgen", "gen") else 0.0
            kw = scale * row.number(f"p{phase}_mw", required)
            kvar = scale * row.number(f"q{phase}_mvar", 0.0)
            suffix = phase * (len(parts) > 1)
            if row.table.endswith("load"):
                self.new(row, "load", f"{connection} kw={kw} kvar={kvar}", suffix)
            elif "pv" in row.text("type").lower() and kw > 0:
                kva = math.hypot(kw, kvar)
                rating = f"pmpp={kw} kva={kva} pf={math.copysign(kw / kva, kvar)}"
                self.new(row, "pvsystem", f"{connection} {rating}", suffix)
            else:
                self.new(row, "generator", f"{connection} kw={kw} kvar={kvar}", suffix)

    def describe_buses(self) -> None:
        old_style = {row.index: row for row in self.tables.rows.get("bus_geodata", [])}
        for bus in self.tables.in_service("bus"):
            kv = bus.number("vn_kv", positive=True)
            self.say(bus, f"setkvbase {bus.name} kvll={kv}")
            # A position only draws the map, so a missing or odd one is no fault.
            with suppress(KeyError, TypeError, ValueError):
                if bus.index in old_style:
                    x, y = (old_style[bus.index].number(axis) for axis in "xy")
                else:
                    geo = bus.values["geo"]
                    x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
                if math.isfinite(x + y):
                    self.say(bus, f"setbusxy {bus.name} {float(x)} {float(y)}")


def _impedance(row: Row, side: str) -> tuple[float, float]:
    """Resistance and reactance in per cent."""
    resistance = row.number(f"vkr{side}_percent")
    whole = row.number(f"vk{side}_percent", positive=True)
    if whole <= resistance:
        raise row.error(f"has vkr{side}_percent no less than vk{side}_percent. Correct it")
    return resistance, math.sqrt(whole**2 - resistance**2)
