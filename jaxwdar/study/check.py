"""Read a study's inputs and say what was understood, without solving."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.study.assess import solver_options
from jaxwdar.study.case import problem_size
from jaxwdar.study.effort import needed_bytes, shortfall
from jaxwdar.study.limits.existing import allowance_warning, existing_violations
from jaxwdar.study.prepare import prepare
from jaxwdar.study.settings import Study
from jaxwdar.study.sources import is_problem
from jaxwdar.study.study_file import load_study
from jaxwdar.study.writing import plain

if TYPE_CHECKING:
    from jaxwdar.grid import Controls, Network

FORMAT_VERSION = 1
# Beyond these the problem is not built: that would take a minute and gigabytes.
NOON = 12
MOST_LOADS = 500
MOST_VOLTAGES_BY_UNITS = 250_000


def check(source: Any, **settings: Any) -> dict[str, Any]:
    """Read a study's inputs and say what was understood. Nothing is solved or written.

    Args:
        source: As for `assess`.
        **settings: As for `assess`.

    Returns:
        What `jaxwdar check --json` prints: the `feeder`, its `candidates` with their bounds in kW,
        its voltages in p.u. `without_pv`, the `solar`, `load` and `samples` that were read, the
        size of the `problem`, and the `notes` and `warnings`.

    Raises:
        InputError: An input cannot be read. One that can be read but not assessed is a warning.
    """
    study = load_study(source, **settings)
    if is_problem(study.source):
        from jaxwdar.solver.memory import estimate_bytes

        case = prepare(study)
        needed = estimate_bytes(case.problem, solver_options(study))
        bounds = zip(case.unit_names, case.problem.g_min, case.problem.g_max, strict=True)
        found = {
            "source": case.name,
            "candidates": [{"name": name, "min_kw": a, "max_kw": b} for name, a, b in bounds],
            "problem": problem_size(case.problem) | {"memory_bytes": needed},
            "notes": ["A problem file is solved as it is: every sample is a training sample."],
            "warnings": [],
        }
    else:
        found = _check_feeder(study)
    return plain({"format_version": FORMAT_VERSION, **found})


def _check_feeder(study: Study) -> dict[str, Any]:
    from jaxwdar import series
    from jaxwdar.study import feeders

    study = feeders.with_defaults(study)
    network = feeders.open_network(study, may_be_empty=True)
    told = series.describe(**feeders.series_inputs(study, network.feeder))
    g_min, g_max = feeders.size_bounds(study, network, network.feeder.load_nominal)
    notes = [*feeders.assumptions(study, network), *network.feeder.routine_notes, *told.notes]
    controls = feeders.controls_of(study, network.feeder)
    warnings = [*feeders.feeder_warnings(network.feeder, controls), *told.warnings]
    sizes = feeders.sizes_of(network, told)
    size = {key: getattr(sizes, key) for key in ("units", "loads", "voltages", "hours", "samples")}
    memory = {"memory_bytes": needed_bytes(study, sizes)} if sizes.units and sizes.hours else {}
    no_pv = {"at_nominal_load": _without_pv(network, controls, network.feeder.load_kw[None], NOON)}
    if not network.units:
        warnings.append("No load is energised, so there is no candidate. Name buses: --candidates.")
    elif size["loads"] > MOST_LOADS or size["voltages"] * size["units"] > MOST_VOLTAGES_BY_UNITS:
        notes.append(
            "The problem is large, so it was not built: its voltages are counted before screening, "
            "and only the nominal load is checked for violations."
        )
        if lacking := shortfall(study, sizes):
            warnings.append(lacking.message)
    else:
        try:
            case = feeders.build_case(study, network, study.v_min, study.v_max)
        except InputError as error:
            warnings.append(f"The inputs were read, but cannot be assessed as they are. {error}")
        else:
            assert case.site is not None
            network, size, notes = case.site.network, problem_size(case.problem), list(case.notes)
            g_min, g_max = case.problem.g_min, case.problem.g_max
            no_pv["in_first_year"] = _without_pv(
                network, case.site.controls, case.problem.load[0], case.hour_of_year
            )
            warnings += allowance_warning(case, study.params) or [
                existing_violations(case, study.params)
            ]
    if any(figures["unconverged"] for figures in no_pv.values()):
        warnings.append("Without PV the AC power flow does not always converge: check the loads.")
    return {
        "source": feeders.source_name(study, network),
        "feeder": _feeder(network),
        "candidates": [
            {"name": unit.name, "connection": unit.connection, "min_kw": low, "max_kw": high}
            for unit, low, high in zip(network.units, g_min, g_max, strict=True)
        ],
        "without_pv": no_pv,
        **dataclasses.asdict(told),
        "problem": size | memory,
        "notes": notes,
        "warnings": [warning for warning in warnings if warning],
    }


def _feeder(network: "Network") -> dict[str, Any]:
    feeder = network.feeder
    loads = [load for load in feeder.loads if load.kind == "load"]
    return {
        "name": feeder.name,
        "buses": len(feeder.buses),
        "nodes": len(feeder.nodes),
        "branches": len(feeder.branches),
        "loads": len(loads),
        "load_kw": sum(load.kw for load in loads),
        "existing_generation_kw": -sum(load.kw for load in feeder.loads if load.kind != "load"),
        "source_bus": feeder.source_bus,
        "source_pu": feeder.source_pu,
        "held_taps": feeder.taps,
    }


def _without_pv(
    network: "Network", controls: "Controls | None", load: np.ndarray, clock: np.ndarray | int
) -> dict[str, Any]:
    """The extremes of the AC flow over some hours of `load`. Controls start where held."""
    from jaxwdar.grid import PowerFlow

    nothing = np.zeros((len(load), len(network.units)))
    flow = PowerFlow(network, None, controls).extremes(nothing, nothing, load, clock=clock)
    found: dict[str, Any] = {"unconverged": int(np.count_nonzero(~flow.converged))}
    if flow.converged.any():
        low, high = np.nanargmin(flow.v_min), np.nanargmax(flow.v_max)
        found |= {
            "lowest_pu": flow.v_min[low],
            "lowest_at": network.voltages[flow.v_min_at[low]].name,
            "highest_pu": flow.v_max[high],
            "highest_at": network.voltages[flow.v_max_at[high]].name,
        }
        if network.feeder.conductors:
            worst = np.nanargmax(flow.loading)
            found["highest_loading"] = flow.loading[worst]
            found["most_loaded"] = network.feeder.conductors[flow.loading_at[worst]].element
    return found
