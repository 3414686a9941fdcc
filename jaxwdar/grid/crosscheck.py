"""Checking a feeder against OpenDSS's own solution of the circuit that it was read from.

The engine keeps the file's own loads and plant, and is told only what the notes already state:
that they draw constant power, that controls are held, and how an adapted device was changed. Any
difference that remains is a fault in the reading, or in the file.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse.linalg import splu

from jaxwdar.grid.feeder import GROUND, Feeder, Load
from jaxwdar.grid.network import incidence
from jaxwdar.grid.notes import Findings
from jaxwdar.grid.opendss.engine import Engine, each, loaded, say, solves
from jaxwdar.grid.opendss.injections import CONSTANT_POWER, definitions, solved_volts
from jaxwdar.grid.opendss.loads import growth_factor
from jaxwdar.grid.opendss.syntax import quote
from jaxwdar.grid.opendss.topology import ENERGISED_PU

# Differences below these are the engine's own rounding.
SAME_POWER = 2e-3
SAME_KVA = 1e-2
SAME_VOLTAGE_PU = 2e-4
# A load that was left out counts as fed if the engine gives it this share of its power.
FED_SHARE = 0.05
# The second operating point: the shapes at noon, a light load, and a sun at no round threshold.
NOON = 12
LIGHT_LOAD = 0.3
HAZY_SUN = 0.437

_CONSTANT_POWER = (
    "new loadshape.jaxwdar_flat npts=1 interval=1 mult=[1]",
    f"batchedit load..* {CONSTANT_POWER} vlowpu=0",
    f"batchedit generator..* {CONSTANT_POWER} balanced=no",
    f"batchedit pvsystem..* {CONSTANT_POWER} balanced=no limitcurrent=no yearly=jaxwdar_flat",
    # A tight tolerance is never met where a delta winding floats, so iterations give the accuracy.
    "set miniterations=15 maxiterations=100",
)
_REMEDY = "The study uses the first value. Check these elements in the file."


def crosscheck(feeder: Feeder) -> Findings:
    """Compare each device's power, what is energised, and the voltages, at two operating points.

    The first has the file's own loads and full sun. The second has every shape at noon on
    1 January, a light load and a hazy sun.

    Returns:
        A warning for each kind of difference, which names the elements.
    """
    findings, checked = Findings(), False
    main = {load.element: load for load in feeder.loads if load.kind != "kvar"}
    with loaded(feeder.script) as engine:
        lighter = LIGHT_LOAD / (growth_factor(engine) or 1.0)
        dropped, commands = _set_aside(engine, feeder, main)
        say(engine, feeder.script, [*_CONSTANT_POWER, *commands])
        for at_noon in (False, True):
            powers = _powers(feeder, at_noon, lighter)
            say(engine, feeder.script, _operating_point(feeder, main, powers, at_noon))
            if not solves(engine, "solve"):
                continue
            checked = True
            _compare_powers(engine, main, powers, dropped, findings)
            # A wrong power moves every voltage, and is the better clue.
            if not findings.warnings:
                _compare_voltages(solved_volts(engine), feeder, main, powers, findings)
            if findings.warnings:
                break
    if not checked:
        findings.warn(
            "OpenDSS finds no solution even at a light load, so the reading is unchecked",
            remedy="Check the size, unit and connection of the loads.",
        )
    return findings


def _set_aside(
    engine: Engine, feeder: Feeder, main: dict[str, Load]
) -> tuple[dict[str, float], list[str]]:
    """The kVA of the loads that were left out, and commands for them and for adapted devices."""
    dropped, commands = {}, []
    for collection in (engine.Loads, engine.PVsystems, engine.Generators):
        for _ in each(collection):
            element = engine.CktElement.Name().lower()
            if element in main and not main[element].adapted:
                continue
            change = "enabled=no"
            if collection is engine.Loads and not (
                element in main or element in feeder.script.opened
            ):
                # As an impedance it draws nothing if it is truly dead, where constant power fails.
                dropped[element], change = (
                    abs(complex(collection.kW(), collection.kvar())),
                    "model=2",
                )
            commands.append(f"edit {quote(element, feeder.name)} {change}")
    return dropped, commands


def _powers(feeder: Feeder, at_noon: bool, lighter: float) -> dict[str, complex]:
    """The kW + j kvar that the feeder's columns give each device."""
    powers: defaultdict[str, complex] = defaultdict(complex)
    for load in feeder.loads:
        value, shape, kw = load.kw, load.shape, load.shape_kw if at_noon else None
        if load.sun_curve is not None:
            value = float(load.power_at(HAZY_SUN if at_noon else 1.0, NOON))
        elif shape is not None and kw is not None:
            # The engine takes the point that ends nearest to the time.
            value = float(kw[(round(NOON / shape.step_hours) - 1) % len(kw)])
        grows = at_noon and load.element.startswith("load.") and not (shape and shape.in_kw)
        powers[load.element] += load.drawn(value) * (lighter if grows else 1)
    return powers


def _operating_point(
    feeder: Feeder, main: dict[str, Load], powers: dict[str, complex], at_noon: bool
) -> list[str]:
    commands = []
    if at_noon:
        # Growth is the one factor that reaches every load, whatever its status.
        commands.append(f"set year=2 %growth={100 * (LIGHT_LOAD - 1)}")
        commands.append(f"set mode=time loadshapeclass=yearly number=1 hour={NOON}")
    commands.append(f"batchedit pvsystem..* irradiance={HAZY_SUN if at_noon else 1}")
    for k, (element, load) in enumerate(main.items()):
        if load.adapted:
            parts = definitions(feeder, load.ports, -powers[element].real, -powers[element].imag)
            commands += [
                f"{'edit' if at_noon else 'new'} generator.jaxwdar_{k}_{part} {text} status=fixed"
                for part, text in enumerate(parts)
            ]
        elif at_noon and load.shape is not None:
            name = quote(load.shape.name, feeder.name)
            commands.append(f"edit {quote(element, feeder.name)} yearly={name}")
    # A change of mode resets the controls, so they are held last.
    return [*commands, *feeder.held, "set controlmode=off"]


def _compare_powers(
    engine: Engine,
    main: dict[str, Load],
    powers: dict[str, complex],
    dropped: dict[str, float],
    findings: Findings,
) -> None:
    allowed = {element: FED_SHARE * kva for element, kva in dropped.items()}
    allowed |= {e: SAME_POWER * abs(powers[e]) for e, load in main.items() if not load.adapted}
    for element, error in allowed.items():
        engine.Circuit.SetActiveElement(element)
        ours, theirs = powers.get(element, 0j), complex(*engine.CktElement.TotalPowers()[:2])
        # An island without a ground has no solution, and its NaN passes.
        if abs(ours - theirs) > error + SAME_KVA:
            findings.warn(
                "The reading differs from OpenDSS's own solution in the power drawn by",
                f"{element} ({_kva(ours)}, against {_kva(theirs)})",
                remedy=_REMEDY,
            )


def _kva(power: complex) -> str:
    return f"{power.real + 0:.5g} kW and {power.imag + 0:.5g} kvar"


def _compare_voltages(
    solved: dict[str, complex],
    feeder: Feeder,
    main: dict[str, Load],
    powers: dict[str, complex],
    findings: Findings,
) -> None:
    """If the engine's voltages solve our equations too, one step of our iteration keeps them."""
    theirs = np.array([solved.pop(node, 0j) for node in feeder.nodes])
    alive = ENERGISED_PU * feeder.base_volts.min()
    buses = {node.rpartition(".")[0]: volts for node, volts in solved.items() if abs(volts) > alive}
    if lost := [bus for bus in buses if bus not in feeder.buses]:
        findings.warn(
            "The reading differs from OpenDSS's own solution, which energises buses left out here",
            *lost,
        )
    ports = incidence([port for load in main.values() for port in load.ports], len(theirs))
    kva = np.array([powers[e] / len(load.ports) for e, load in main.items() for _ in load.ports])
    across = ports @ theirs
    amps = np.divide(-1000 * kva, across, out=np.zeros_like(across), where=across != 0).conj()
    ours = feeder.no_load_volts + splu(feeder.admittance).solve(ports.T @ amps)
    difference = np.append(ours - theirs, 0)
    errors = {}
    for bus in feeder.buses.values():
        nodes = list(bus.phases.values())
        # Without a ground, only the voltages between phases mean anything.
        common = difference[next(iter(nodes), GROUND) if bus.three_wire else bus.neutral]
        errors[bus.name] = max((abs(difference[n] - common) for n in nodes), default=0)
        errors[bus.name] /= bus.base_volts
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] > SAME_VOLTAGE_PU:
        steps = {b.element: abs(errors[b.to_bus] - errors[b.from_bus]) for b in feeder.branches}
        steps["the source"] = errors.get(feeder.source_bus, 0)
        findings.warn(
            f"The reading differs from OpenDSS's own solution by {errors[worst]:.2g} p.u. at bus "
            f"{worst}, and the difference grows most across {max(steps, key=steps.__getitem__)}",
            remedy="Check that element in the file.",
        )
