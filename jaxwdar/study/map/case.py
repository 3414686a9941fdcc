"""A map's inputs, read: the feeder, the places to study, and the samples."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from jaxwdar import grid, series
from jaxwdar.errors import InputError
from jaxwdar.grid.controls.naming import inverter_of
from jaxwdar.study import feeders
from jaxwdar.study.assessment import SYNTHETIC
from jaxwdar.study.map.geography import on_earth
from jaxwdar.study.settings import ASSESS_ONLY, SETTINGS, Study
from jaxwdar.study.sources import is_builtin, is_problem

DEFAULTS = {
    "kind": "pv",
    "limits": ("voltage", "thermal"),
    "max_change": 0.03,
    "max_unbalance": 0.02,
    "limit_change": False,
    "schedule": "month-hour",
}
# New load on a feeder without PV has no use for the sun.
SUN_WARNING = "No solar data was given"


@dataclass(frozen=True, eq=False)
class MapCase:
    """What a map studies.

    Attributes:
        study: The settings, with the map's defaults filled in.
        name: The feeder's name.
        network: The feeder and its monitored voltages, without any unit.
        sites: The connections to study, each alone. One that cannot be made has no ports.
        samples: The sun and the loads.
        controls: The feeder's controls that act.
        inverter: The curves that new PV follows, if any.
        synthetic: Whether the sun or the load is generated.
        notes: What was assumed.
        warnings: What was found that can change the answer.
    """

    study: Study
    name: str
    network: grid.Network
    sites: tuple[grid.Unit, ...]
    samples: series.Samples
    controls: grid.Controls
    inverter: grid.Inverter | None
    synthetic: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def is_load(self) -> bool:
        """Whether the new connection draws power."""
        return self.study.kind == "load"

    @property
    def acting(self) -> bool:
        """Whether taps or capacitors answer the loads and the new connection."""
        return bool(self.controls.devices)

    @property
    def labels(self) -> list[str]:
        """What must stand beside the figures wherever they are shown."""
        return [SYNTHETIC] * self.synthetic

    @cached_property
    def buses_from_source(self) -> list[str]:
        """The buses in the order of a walk from the source, in which neighbours stay together."""
        feeder = self.network.feeder
        names, index = list(feeder.buses), {name: k for k, name in enumerate(feeder.buses)}
        pairs = [(branch.from_bus, branch.to_bus) for branch in feeder.branches]
        ends = [(index[a], index[b]) for a, b in pairs if a in index and b in index]
        places = np.array(ends, np.int32).reshape(-1, 2).T
        links = sparse.csr_array((np.ones(len(ends)), places), (len(names), len(names)))
        walk = depth_first_order(links, index[feeder.source_bus], False, False)
        # A part that only another source feeds comes last.
        return list(dict.fromkeys([*(names[k] for k in walk), *names]))


def prepare_map(study: Study) -> MapCase:
    """Read a map's inputs.

    Args:
        study: The settings. Its source must be a feeder or a built-in case.

    Returns:
        The case.

    Raises:
        InputError: An input cannot be read, or the settings contradict each other.
    """
    if is_problem(study.source):
        raise InputError(
            "A problem file has no buses to map. Give the feeder (.dss, pandapower .json) or a "
            "built-in case."
        )
    given = study.settings()
    defaults = DEFAULTS | ({"hours": "0-23"} if study.kind == "load" else {})
    ignored = {key: SETTINGS[key].default for key in ASSESS_ONLY}
    ignored = {key: default for key, default in ignored.items() if given[key] != default}
    study = study.replace(
        **{key: defaults[key] for key in defaults if given[key] is None}, **ignored
    )
    if study.inverter is not None and study.kind == "load":
        raise InputError("inverter is for new PV, and kind is load. Leave one of them out.")
    inverter = None if study.inverter is None else inverter_of(study.inverter)

    feeder = feeders.open_network(study, may_be_empty=True).feeder
    # A wrong name or reference system should not wait for the samples.
    _place(study, feeder)
    if study.crs is not None:
        on_earth(study.crs, feeder)
    samples = feeders.feeder_samples(study, feeder)
    if study.kind == "pv" and not samples.train.eta.any():
        raise InputError("The hours studied have no sun. Give other --hours, or other --pv.")
    feeder = feeders.with_settled_taps(study, feeder, samples.train.load.mean(axis=(0, 1)))
    network, sites = _place(study, feeder)
    controls = feeders.controls_of(study, feeder)
    study = study.replace(regulators="acting" if controls.devices else "held")

    told, synthetic = samples.description, samples.synthetic
    summaries, of_series = [told.solar, told.load, told.samples], list(told.warnings)
    sunless = not any(load.kind == "pv" or load.sun_curve for load in feeder.loads)
    if study.kind == "load" and study.pv is None and sunless and not is_builtin(study.source):
        summaries, synthetic = summaries[1:], False
        of_series = [text for text in of_series if not text.startswith(SUN_WARNING)]
    warnings = (
        *feeders.feeder_warnings(feeder, controls),
        *of_series,
        *_curtailing(study, inverter),
    )
    return MapCase(
        study,
        feeders.source_name(study, network),
        network,
        sites,
        samples,
        controls,
        inverter,
        synthetic=synthetic or study.synthetic,
        notes=(
            *(part["summary"] for part in summaries if part),
            *_assumptions(study, network, list(ignored)),
            *feeder.routine_notes,
            *told.notes,
        ),
        warnings=warnings,
    )


def _place(study: Study, feeder: grid.Feeder) -> tuple[grid.Network, tuple[grid.Unit, ...]]:
    """The network without units, and the sites, named by their bus and any phases asked for."""
    lone: dict[str, grid.Unit] = {}
    if study.buses is None:
        past = [bus for bus in feeder.buses.values() if bus.name != feeder.source_bus]
        buses = [bus for bus in past or feeder.buses.values() if bus.phases]
        names = [bus.name for bus in buses]
        for bus in buses:
            if bus.three_wire and len(bus.phases) == 1:
                lone[bus.name] = grid.Unit(bus.name, bus.name, "", (), -1)
    else:
        names = [name.lower() for name in study.buses]
    placed = [name for name in names if name not in lone]
    # A bus goes before a load of the same name here, unlike among the candidates of `assess`.
    is_bus = [name in feeder.buses or name.partition(".")[0] in feeder.buses for name in placed]
    network = grid.place_units(
        feeder,
        [f"bus.{name}" if bus else name for name, bus in zip(placed, is_bus, strict=True)],
        watch=study.watch,
        line_to_line=study.line_to_line,
        default_ratings=study.default_ratings,
    )
    named = lone | {
        name: dataclasses.replace(unit, name=name)
        for name, unit in zip(placed, network.units, strict=True)
    }
    return dataclasses.replace(network, units=()), tuple(named[name] for name in names)


def _assumptions(study: Study, network: grid.Network, ignored: list[str]) -> list[str]:
    """The defaults in force, each with the setting that changes it."""
    power = "unity power factor" if study.inverter is None else "a kVA equal to its kW"
    notes = [
        f"Each bus is studied alone, with one new connection at {power}, on all its phases unless "
        "others are named (--buses, --inverter).",
        f"Limits: {', '.join(study.limits or ())} (--limits), at {len(network.voltages):,} "
        f"voltages (--watch). The voltage change of {study.max_change:g} p.u. (--max-change) "
        f"limits {'every figure' if study.limit_change else 'the firm figure, but not the others'} "
        "(--limit-change).",
    ]
    if study.series.hours is None:
        notes.append("The hours are all those in which any year has sun (--hours).")
    if study.regulators == "acting":
        notes.append(
            "Regulators and switched capacitors act in every flow, starting from their held "
            "positions. The voltage change is judged before they move (--regulators)."
        )
    if not study.default_ratings:
        notes.append(
            "A branch whose rating is the engine's default is not limited (--default-ratings)."
        )
    if ignored:
        notes.append(
            f"These settings are for assess, and a map ignores them: {', '.join(ignored)}."
        )
    return notes


def _curtailing(study: Study, inverter: grid.Inverter | None) -> list[str]:
    if inverter is None or not inverter.volt_watt or inverter.volt_watt[0][0] >= study.v_max - 1e-6:
        return []
    return [
        f"The volt-watt curve starts at {inverter.volt_watt[0][0]:.4g} p.u., below v_max, so the "
        "inverter may hold the limit by cutting its own output. No figure counts that lost energy."
    ]
