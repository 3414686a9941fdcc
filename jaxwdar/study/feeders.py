"""The case of a feeder: its defaults, its network, its linear model and its limit rows."""

import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxwdar import grid, series
from jaxwdar.errors import InputError
from jaxwdar.model.audit import LIMITS
from jaxwdar.model.problem import Problem
from jaxwdar.study.ac import regulation
from jaxwdar.study.ac.acting import with_controls
from jaxwdar.study.case import Case, Site
from jaxwdar.study.effort import Sizes, shortfall
from jaxwdar.study.limits.existing import with_allowance
from jaxwdar.study.samples import feeder_samples, series_inputs
from jaxwdar.study.settings import LIMIT_KINDS, Study, is_path
from jaxwdar.study.sources import BUILTIN_LOAD, is_builtin, resized
from jaxwdar.text import listed

PAPER_HOURS = "8-16"
# The default ceiling of a unit is this many times its load, and no less than a large roof holds.
CEILING_FACTOR = 10
LOWEST_CEILING_KW = 20.0
MAX_UNBALANCE = 0.02  # V2/V1, as in EN 50160
AMPLE_SERIES = (5000, 26, 6)  # hours, training years and test years
SERIES_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".gz", ".zip", ".xml")


def with_defaults(study: Study) -> Study:
    """A built-in case keeps the paper's setting until further limits are asked for."""
    own = not is_builtin(study.source)
    full = own or len(set(study.limits or ())) > 1 or study.export_kw is not None
    defaults = {
        "limits": LIMIT_KINDS if own else ("voltage",),
        "ac_correction": full,
        "existing_violations": "stop" if full else "mend",
        "polygon": "inscribed" if own else "paper",
        "hours": None if own else PAPER_HOURS,
        "zones": "auto",
        "max_unbalance": MAX_UNBALANCE if "unbalance" in (study.limits or ()) else None,
    }
    given = study.settings()
    return study.replace(**{key: value for key, value in defaults.items() if given[key] is None})


def open_network(study: Study, may_be_empty: bool = False) -> "grid.Network":
    """The feeder with its candidates in place. By default one with no loads has none."""
    if not is_builtin(study.source):
        _check_source(study.source)
        feeder = grid.read_feeder(
            study.source,
            source_pu=study.source_pu,
            frequency=study.frequency,
            voltage_bases=study.voltage_bases,
        )
        if may_be_empty and not (study.candidates or any(x.kind == "load" for x in feeder.loads)):
            anywhere = _place(study.replace(candidates=[f"bus.{feeder.source_bus}"]), feeder)
            return dataclasses.replace(anywhere, units=())
        return _place(study, feeder)
    for key in ("frequency", "voltage_bases"):
        if getattr(study, key) is not None:
            raise InputError(f"{study.source}: a built-in case has its {key}. Leave it out.")
    own = _builtin(study.source, study.source_pu).network
    candidates = study.candidates or tuple(unit.name for unit in own.units)
    network = _place(study.replace(candidates=candidates), own.feeder)
    if study.watch is None and study.line_to_line is None:
        return dataclasses.replace(network, voltages=own.voltages)
    return network


def with_settled_taps(study: Study, feeder: "grid.Feeder", mean_kw: np.ndarray) -> "grid.Feeder":
    """The feeder with its controls settled at the mean load, in the dark. A built-in has none."""
    if is_builtin(study.source):
        return feeder
    is_pv = np.array([load.sun_curve is not None or load.kind == "pv" for load in feeder.loads])
    return grid.settle_taps(feeder, np.where(is_pv, 0, mean_kw))


def build_case(
    study: Study, network: "grid.Network", v_min: float, v_max: float, validation_share: float = 0.0
) -> Case:
    """Make the samples, linearise at their mean, and keep the rows that can bind."""
    _require_supported(study)
    # The samples themselves may not fit. Looking at the series first costs a second reading of
    # them, so only a study that might be too large does that.
    if shortfall(study, _sizes(network, *AMPLE_SERIES)):
        _require_room(study, network, series.describe(**series_inputs(study, network.feeder)))
    samples = feeder_samples(study, network.feeder, validation_share)
    train, test, nominal = samples.train, samples.test, samples.load_nominal
    _require_room(study, network, samples.description)
    linear = _linearise(study, network, train.load.mean(axis=(0, 1)))
    network, controls = linear.network, controls_of(study, linear.network.feeder)
    study = study.replace(regulators="acting" if controls.devices else "held")
    answer = regulation.regulation(linear, controls) if controls.devices else None
    linear = linear if answer is None else regulation.regulated(linear, answer)
    g_min, g_max = size_bounds(study, network, nominal)
    parts = [part for part in (train, test) if part.years]
    ranges = grid.Ranges(
        g_max,
        max(float(part.eta.max()) for part in parts),
        np.min([part.load.min(axis=(0, 1)) for part in parts], axis=0),
        np.max([part.load.max(axis=(0, 1)) for part in parts], axis=0),
    )
    kept, limits, stiff = _screened(study, linear, ranges, (v_min, v_max), answer)
    further = ("z0", "dz_dp", "dz_dq", "dz_dload") if limits.rows else ()
    problem = Problem(
        **{name: getattr(linear, name)[kept] for name in ("u0", "du_dp", "du_dq", "du_dload")},
        **{name: getattr(limits, name) for name in further},
        eta=train.eta,
        load=train.load,
        load_nominal=nominal,
        unit_load=network.unit_load,
        g_min=g_min,
        g_max=g_max,
        inscribed=study.polygon == "inscribed",
    )
    problem.validate(source_name(study, network))
    told = samples.description
    of_series = (samples.calendar, train.years, test, told)
    unbalance = study.max_unbalance is not None
    site = Site(network, linear, kept, limits, *of_series, unbalance, controls, answer)
    holder = "The source or a regulator" if site.acting else "The source"
    case = Case(
        study,
        source_name(study, network),
        problem,
        site,
        synthetic=samples.synthetic or study.synthetic,
        notes=(
            *assumptions(study, network),
            *network.feeder.routine_notes,
            *_control_notes(network.feeder, controls),
            *linear.notes,
            *_exempt(holder + " holds {} near a voltage limit, and PV can hardly move them", stiff),
            *_exempt("No candidate's current flows in {}", (x.element for x in limits.exempt)),
            *told.notes,
        ),
        warnings=(*feeder_warnings(network.feeder, controls), *told.warnings),
    )
    if controls.devices or controls.pv:
        # The controls cost a flow for every sample, which quick mode spends on its own hours only.
        case = with_controls(case.representative() if study.quick else case, study.params)
    return with_allowance(case, study.params)


def controls_of(study: Study, feeder: "grid.Feeder") -> "grid.Controls":
    """The controls that act in this study. Existing PV follows its curves in any case."""
    if is_builtin(study.source):
        return grid.Controls(feeder)
    controls = grid.read_controls(feeder)
    acting = controls.enabled if study.regulators is None else study.regulators == "acting"
    return controls if acting else controls.held()


def feeder_warnings(feeder: "grid.Feeder", controls: "grid.Controls") -> list[str]:
    """The reader's warnings, and the controls that are not modelled. It runs none itself."""
    read = [text for text in feeder.warnings if not text.startswith("Left out invcontrol")]
    return [*read, *controls.notes]


def _control_notes(feeder: "grid.Feeder", controls: "grid.Controls") -> list[str]:
    notes = []
    if controls.devices:
        notes.append(
            f"The controls of {listed([device.element for device in controls.devices])} act: each "
            "day starts from the held positions, and each hour from the one before (--regulators)."
        )
    if controls.pv:
        names = listed([feeder.loads[system.load].name for system in controls.pv])
        notes.append(f"The existing PV {names} follows the curves of its InvControl.")
    return notes


def sizes_of(network: "grid.Network", told: "series.Description") -> Sizes:
    """The sizes of a study, before its problem is built."""
    return _sizes(network, *(told.samples[key] for key in ("hours", "train_years", "test_years")))


def _sizes(network: "grid.Network", *of_series: int) -> Sizes:
    feeder = network.feeder
    counts = map(len, (network.units, feeder.loads, network.voltages, feeder.conductors))
    return Sizes(*counts, *of_series)


def _require_supported(study: Study) -> None:
    if study.inverter is not None and not study.follows_curves:
        raise InputError(
            "inverter is for the map and for --approach volt-var: under any other approach each "
            "unit follows its policy. Leave it out."
        )
    if study.max_unbalance is not None and "unbalance" not in (study.limits or ()):
        raise InputError("max_unbalance needs unbalance among the limits. Add it to --limits.")


def _require_room(study: Study, network: "grid.Network", told: "series.Description") -> None:
    if lacking := shortfall(study, sizes_of(network, told)):
        raise InputError(f"{source_name(study, network)}: {lacking.message}", remedy=lacking.remedy)


def source_name(study: Study, network: "grid.Network") -> str:
    return Path(study.source).name if is_path(study.source) else network.feeder.name


def size_bounds(
    study: Study, network: "grid.Network", nominal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's smallest and largest size. One with no load takes the largest load's ceiling."""
    own = np.append(nominal, nominal.max(initial=0))[network.unit_load]
    g_min, g_max = np.zeros(len(own)), np.maximum(CEILING_FACTOR * own, LOWEST_CEILING_KW)
    names = [unit.name for unit in network.units]
    if is_builtin(study.source):
        case = _builtin(study.source, study.source_pu)
        for unit, low, high in zip(case.network.units, case.g_min, case.g_max, strict=True):
            if unit.name in names:
                g_min[names.index(unit.name)], g_max[names.index(unit.name)] = low, high
    return resized(study, names, g_min, g_max)


def assumptions(study: Study, network: "grid.Network") -> list[str]:
    """The defaults in force, each with the setting that changes it."""
    notes = []
    if not is_builtin(study.source):
        if study.candidates is None:
            notes.append("Every load is a candidate, connected as that load is (--candidates).")
        if study.max_kw is None:
            notes.append(
                f"Each unit may have from {study.min_kw or 0:g} kW to {CEILING_FACTOR} times its "
                f"load, or {LOWEST_CEILING_KW:g} kW if that is more (--min-kw, --max-kw)."
            )
        if study.watch is None:
            notes.append(
                f"Every energised node below the source is monitored: {len(network.voltages)} "
                "voltages (--watch)."
            )
        if study.series.hours is None:
            notes.append("The hours are all those in which any year has sun (--hours).")
    if not study.default_ratings:
        notes.append(
            "A branch whose rating is the engine's default is not limited (--default-ratings)."
        )
    limits = [*(study.limits or ()), *(["export"] if study.export_kw is not None else [])]
    if study.follows_curves:
        return [*notes, f"Limits: {', '.join(limits)} (--limits), in the AC power flow."]
    polygon = "inside" if study.polygon == "inscribed" else "the paper's, up to 2 % outside"
    return [
        *notes,
        f"Limits: {', '.join(limits)} (--limits). The AC correction is "
        f"{'on (--no-ac-correction)' if study.ac_correction else 'off (--ac-correction)'}.",
        f"The inverter polygon is {polygon} the rating's circle (--polygon).",
    ]


def _screened(
    study: Study,
    linear: "grid.LinearModel",
    ranges: "grid.Ranges",
    band: tuple[float, float],
    answer: regulation.Regulation | None,
) -> tuple[np.ndarray, "grid.LimitRows", list[str]]:
    """The monitored voltages and further rows that can bind, and the voltages that are exempt."""
    slack = np.inf if study.existing_violations == "no-worse" else LIMITS["network"]
    exempt = grid.held_by_source(linear, ranges, *band, slack)
    screened = (linear, ranges) if answer is None else regulation.with_play(linear, ranges, answer)
    kept = np.flatnonzero(grid.screen_voltages(*screened, *band, exempt, lean=True))
    thermal, unbalance = (kind in (study.limits or ()) for kind in ("thermal", "unbalance"))
    if unbalance and not linear.network.sequences.buses:
        raise InputError(
            "The limits include unbalance, but no monitored bus has three phases. Leave it out of "
            "--limits, or --watch such a bus."
        )
    limits = grid.limit_rows(
        grid.without_losses(linear) if thermal or study.export_kw is not None else linear,
        ranges,
        thermal=thermal,
        export_kw=study.export_kw,
        unbalance=study.max_unbalance if unbalance else None,
        lean=True,
        slack=slack,
    )
    return kept, limits, [linear.network.voltages[k].name for k in np.flatnonzero(exempt)]


def _exempt(reason: str, names: Iterable[str]) -> list[str]:
    """A sentence on the limits that PV cannot move, if there are any."""
    places = listed(list(dict.fromkeys(names)))
    ending = "so they do not limit PV. The AC test still monitors them."
    return [f"{reason.format(places)}, {ending}"] if places else []


@functools.lru_cache(maxsize=1)
def _builtin(name: str, source_pu: float | None) -> "grid.BuiltinCase":
    return grid.builtin_case(name, source_pu=source_pu)


def _check_source(source: Any) -> None:
    if not is_path(source):
        return
    path = Path(source)
    kinds = (
        f"Give a built-in case ({', '.join(BUILTIN_LOAD)}), a study file (.toml), a feeder's "
        "master file (.dss, pandapower .json) or a problem file (.npz)."
    )
    if path.is_dir():
        raise InputError(f"{source}: this is a folder. {kinds}")
    if not path.is_file():
        raise InputError(f"{source}: there is no such file. {kinds}")
    if path.suffix.lower() in SERIES_SUFFIXES:
        raise InputError(f"{source}: sun and load go after --pv and --load. {kinds}")


def _place(study: Study, feeder: "grid.Feeder") -> "grid.Network":
    return grid.place_units(
        feeder,
        study.candidates,
        watch=study.watch,
        line_to_line=study.line_to_line,
        default_ratings=study.default_ratings,
    )


def _linearise(study: Study, network: "grid.Network", mean_kw: np.ndarray) -> "grid.LinearModel":
    if is_builtin(study.source):
        # The paper's model is the tangent at no load.
        return grid.linearise(network, mean_kw if study.ac_correction else None)
    feeder = with_settled_taps(study, network.feeder, mean_kw)
    return grid.linearise(_place(study, feeder), mean_kw)
