"""A pandapower network, written as the equivalent OpenDSS circuit."""

import json
import math
from contextlib import suppress
from typing import Any

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Script
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.reader import vet_statements
from jaxwdar.grid.pandapower.tables import Row, Tables, read_tables
from jaxwdar.grid.pandapower.transformers import SIDES, Link, broken_loop, transformer_properties

# Stands for an ideal source or switch.
NEGLIGIBLE_OHMS = 1e-6
# pandapower's voltage factor for the largest short-circuit power.
SHORT_CIRCUIT_FACTOR = 1.1
# Assumed where a line has no zero-sequence data: usual for overhead lines and four-core cables.
ZERO_SEQUENCE_RATIO = 3.0
# pandapower's default for a switch that has an impedance.
SWITCH_RX_RATIO = 2.0
# Stands for no limit on a generator's reactive power.
UNLIMITED_MVAR = 1e6

_NO_ZERO_SEQUENCE = (
    f"No r0_ohm_per_km or x0_ohm_per_km, so {ZERO_SEQUENCE_RATIO:g} times the positive-sequence "
    "value is assumed for"
)
_UNSUPPORTED = ("impedance", "tcsc", "dcline", "vsc")
_LEFT_OUT = ("storage", "ward", "xward", "motor", "svc", "ssc", "controller")
# All sources are tied to this imaginary bus, so that a path between two of them is a loop.
_GRID = ""
# The table that a switch's `et` names, and the buses of its terminals.
_SWITCHED = {
    "l": ("line", ("from_bus", "to_bus")),
    "t": ("trafo", ("hv_bus", "lv_bus")),
    "t3": ("trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
}


def pandapower_script(network: Any, frequency: float | None = None) -> Script:
    """Translate a pandapower network, or the `.json` file at a path, to a vetted script.

    Raises:
        InputError: a value is missing, or the network has what cannot be modelled.
    """
    tables = read_tables(network)
    writer = _Writer(tables, by_shift=False)
    if broken_loop(writer.links):
        writer = _Writer(tables, by_shift=True)
    if (link := broken_loop(writer.links)) is None:
        return writer.findings.added_to(vet_statements(writer.statements, tables.source, frequency))
    raise link.row.error(
        "closes a loop through transformers of different phase shifts, which cannot be modelled. "
        "Open the loop, or check shift_degree and the taps"
    )


class _Writer:
    def __init__(self, tables: Tables, by_shift: bool) -> None:
        self.tables, self.by_shift = tables, by_shift
        self.buses = {row.index: row for row in tables.rows["bus"]}
        self.statements: list[tuple[str, str]] = []
        self.findings = Findings()
        self.elements: dict[tuple[str, Any], str] = {}
        self.names: set[str] = set()
        self.links: list[Link] = []
        self.write()

    def write(self) -> None:
        tables = self.tables
        for table in _UNSUPPORTED:
            for row in tables.in_service(table):
                raise row.error(
                    "is not supported. Replace it with a line or take it out of service"
                )
        for table in _LEFT_OUT:
            for row in tables.in_service(table):
                self.findings.warn("Left out, as they are not modelled", row.label)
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
        for table, sides in SIDES.items():
            for row in self.connected(table, *(f"{side}_bus" for side in sides)):
                buses = [self.bus(row, f"{side}_bus").name for side in sides]
                properties, links = transformer_properties(row, buses, self.by_shift, self.findings)
                self.new(row, "transformer", properties)
                self.links += links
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
        while element in self.names:
            element += f"_{row.table}"
        self.names.add(element)
        self.elements[row.table, row.index] = element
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
        self.findings.note(
            "The positive-sequence voltage is held, whatever the load, at", row.label
        )
        self.links.append(Link(row, _GRID, bus.name))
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
            # Converters write 0 where they have no value, and no real line has that.
            zero = row.number(f"{part}0_ohm_per_km", 0.0)
            if positive and not zero:
                zero = ZERO_SEQUENCE_RATIO * positive
                self.findings.note(_NO_ZERO_SEQUENCE, row.label)
            values.append(f"{part}1={positive / parallel} {part}0={zero / parallel}")
        if row.number("g_us_per_km", 0.0):
            self.findings.note("g_us_per_km is ignored for", row.label)
        c1 = row.number("c_nf_per_km", 0.0)
        values.append(f"c1={c1 * parallel} c0={row.number('c0_nf_per_km', c1) * parallel}")
        values.append(f"length={row.number('length_km', positive=True)} units=km")
        values.append(f"normamps={_amps(row, 'max_i_ka') * row.number('df', 1.0) * parallel}")
        self.join(row, "from_bus", "to_bus", " ".join(values))

    def join(self, row: Row, near: str, far: str, properties: str) -> None:
        link = Link(row, self.bus(row, near).name, self.bus(row, far).name)
        self.links.append(link)
        self.new(row, "line", f"bus1={link.near} bus2={link.far} {properties}")

    def switch(self, row: Row) -> None:
        kind = row.text("et")
        if kind == "b" and row.flag("closed") and self.bus(row, "element").flag("in_service"):
            ohms = max(row.number("z_ohm", 0.0), NEGLIGIBLE_OHMS)
            x = ohms / math.hypot(SWITCH_RX_RATIO, 1)
            r = SWITCH_RX_RATIO * x
            impedance = f"length=1 r1={r} r0={r} x1={x} x0={x} c1=0 c0=0"
            self.join(row, "bus", "element", f"{impedance} normamps={_amps(row, 'in_ka')}")
        elif kind in _SWITCHED and not row.flag("closed"):
            table, ends = _SWITCHED[kind]
            key, bus = (table, row.number("element")), self.bus(row).name
            own = [link for link in self.links if (link.row.table, link.row.index) == key]
            for terminal, end in enumerate(ends if own else (), start=1):
                if self.bus(own[0].row, end).name == bus:
                    self.say(row, f"open {self.elements[key]} {terminal}")
            for link in own:
                # With its first winding open, a three-winding transformer still joins the others.
                if bus == link.far or len(ends) == 2:
                    self.links.remove(link)

    def shunt(self, row: Row) -> None:
        bus, steps = self.bus(row), row.number("step", 1.0)
        kv = row.number("vn_kv", bus.number("vn_kv"))
        kvar, mw = 1000 * steps * row.number("q_mvar"), steps * row.number("p_mw", 0.0)
        if row.flag("step_dependency_table", False):
            self.findings.warn("step_dependency_table is ignored in", row.label)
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
        is_pv = "pv" in row.text("type").lower()
        if not row.table.endswith("load"):
            self.check_output(row, is_pv)
        if any(row.number(key, 0.0) for key in row.values if key.startswith("const_")):
            self.findings.note("Taken as constant power, whatever their model", row.label)
        for connection, phase in parts.values():
            required = None if row.table in ("load", "sgen", "gen") else 0.0
            kw = scale * row.number(f"p{phase}_mw", required)
            kvar = scale * row.number(f"q{phase}_mvar", 0.0)
            suffix = phase * (len(parts) > 1)
            if row.table.endswith("load"):
                self.new(row, "load", f"{connection} kw={kw} kvar={kvar}", suffix)
            elif row.table == "gen":
                low = 1000 * row.number("min_q_mvar", -UNLIMITED_MVAR)
                high = 1000 * row.number("max_q_mvar", UNLIMITED_MVAR)
                control = f"model=3 vpu={row.number('vm_pu', 1.0)} minkvar={low} maxkvar={high}"
                self.new(row, "generator", f"{connection} kw={kw} kvar=0 {control}")
            elif is_pv and kw > 0:
                kva = math.hypot(kw, kvar)
                rating = f"pmpp={kw} kva={kva} pf={math.copysign(kw / kva, kvar)}"
                self.new(row, "pvsystem", f"{connection} {rating} %cutin=0 %cutout=0", suffix)
            else:
                self.new(row, "generator", f"{connection} kw={kw} kvar={kvar}", suffix)

    def check_output(self, row: Row, is_pv: bool) -> None:
        """A network is often saved in a scenario of peak load, with its generation turned down."""
        scaling, mw = row.number("scaling", 1.0), row.number("p_mw", 0.0)
        if scaling < 1 if is_pv else scaling == 0:
            self.findings.warn(
                f"Existing {'PV is' if is_pv else 'generators are'} scaled down in the file, and "
                "so in the study, which may then find too much room",
                f"{row.label} at scaling={scaling:g}",
                remedy="Set scaling to 1 to count all of it.",
            )
        elif is_pv and row.has("p_mw") and mw <= 0:
            self.findings.warn(
                "Existing PV has no output in the file, and so none in the study",
                row.label,
                remedy="Set p_mw to its output in full sun.",
            )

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


def _amps(row: Row, field: str) -> float:
    """Zero stands for no rating."""
    return 1000 * row.number(field) if row.has(field) and row.text(field) != "inf" else 0.0
