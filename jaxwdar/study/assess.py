"""One assessment, from a study to all that was found."""

import dataclasses
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwdar import Options
from jaxwdar.errors import InputError
from jaxwdar.solver import quick
from jaxwdar.solver.binding import limiting_units
from jaxwdar.solver.sensitivities import Gradients, gradients
from jaxwdar.solver.solution import Progress
from jaxwdar.study.ac.correction import Solved, solve_case
from jaxwdar.study.ac.resuming import checkpoint_path, forget
from jaxwdar.study.assessment import Assessment, OutOfSample
from jaxwdar.study.case import Case
from jaxwdar.study.effort import with_forecast
from jaxwdar.study.limits import shadow_prices
from jaxwdar.study.limits.existing import allowance_warning, find_existing
from jaxwdar.study.limits.failures import (
    fragility_warnings,
    infeasible_message,
    unconverged_message,
)
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.settings import Study
from jaxwdar.study.study_file import load_study
from jaxwdar.study.volt_var.assessment import assess_curves
from jaxwdar.study.wording import HELD_BACK, correction_text, counted, hunting_text, percent

# Up to this many unit-hours a full study takes the derivative unasked, for shadow prices in kW.
CHEAP_DERIVATIVE = 25_000

_log = logging.getLogger("jaxwdar")


def solver_options(study: Study, devices: int = 1) -> Options:
    """The options that a study asks of the solver."""
    options = Options(tolerance=study.tolerance, devices=devices)
    return dataclasses.replace(
        options, max_iterations=study.max_iterations or options.max_iterations
    )


def assess(
    source: Any,
    *,
    devices: int = 1,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: bool | str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Assessment:
    """Find a feeder's hosting capacity, and test it in years that the solver never saw.

    No results are written: `save_results` does that.

    Args:
        source: A built-in case, a feeder, a problem or its file, a study file, a `Study` or a
            prepared `Case`.
        devices: The number of JAX devices that share the hours.
        progress: Called with the figures of each cut iteration.
        checkpoint: A file from which an interrupted run resumes; it is removed at the end. `True`
            puts it beside the study's results folder, as the command line does. With `False` or
            `None` nothing is saved.
        **settings: The keys of a study file. `pv` and `load` may be pandas objects.

    Returns:
        The capacities, the policy, the tests and the limits that bind. A study that is infeasible
        or does not converge raises no error: see its `status` and `message`.

    Raises:
        InputError: An input or a setting is at fault, or the study would not fit in memory.
    """
    started = time.perf_counter()
    if isinstance(source, Case) and settings:
        raise InputError("A prepared case has its settings already. Give them to the study.")
    if not isinstance(checkpoint, bool | str | os.PathLike | None):
        raise InputError(f"checkpoint is {checkpoint!r}: give the path of a file, True or False.")
    if isinstance(checkpoint, bool) and not isinstance(source, Case):
        settings["checkpoint"] = checkpoint
    case = source if isinstance(source, Case) else prepare(load_study(source, **settings))
    path = checkpoint_path(case.study, checkpoint)
    found = _assess(case, solver_options(case.study, devices), progress, path)
    forget(path)
    said = (*case.warnings, *allowance_warning(case, case.study.params), *found.warnings)
    return dataclasses.replace(found, seconds=time.perf_counter() - started, warnings=said)


def _assess(
    case: Case, options: Options, progress: Callable | None, checkpoint: Path | None
) -> Assessment:
    study, params = case.study, case.study.params
    differentiable = params.norm == "l1" and params.master == "separable"
    if study.sensitivities and not differentiable:
        raise InputError(
            "sensitivities need norm l1 and master separable. Leave out one or the other."
        )
    if (stopped := existing_stop(case)) is not None:
        return stopped

    if study.quick:
        case, checkpoint = case.representative(), None
    if study.follows_curves:
        curves = assess_curves(case)
        said = (*curves.warnings, *_test_warnings(case, curves.test))
        return dataclasses.replace(curves, warnings=said)
    progress = with_forecast(case, progress)
    solved = solve_case(case, params, options, progress=progress, checkpoint=checkpoint)
    case, solution, iterations, correction = solved
    solution = quick.as_estimate(solution) if study.quick else solution
    status = str(solution.status)
    found = Assessment(case, status, solution, iterations, correction=correction)
    if status == "infeasible":
        return dataclasses.replace(found, message=infeasible_message(case, params, solution))
    warnings = fragility_warnings(case, params, solution)
    if status == "not_converged":
        message = unconverged_message(solution)
        return dataclasses.replace(found, message=message, warnings=tuple(warnings))

    slopes = None
    cheap = differentiable and case.problem.n_units * case.problem.n_hours <= CHEAP_DERIVATIVE
    if study.sensitivities or (study.ac_correction and cheap and not study.quick):
        slopes, failure = _slopes(solved, options)
        warnings += failure
    binding = shadow_prices.find_reliefs(case, params, solution, slopes)
    table = (
        shadow_prices.sensitivity_table(case, params, slopes)
        if study.sensitivities and slopes
        else None
    )

    test = None
    if case.test is not None and not study.quick:
        _log.info("Testing %s in AC", counted(len(case.test.years), "held-out year"))
        test = out_of_sample(case, params, solution.policy, case.test)
    held_back = correction is not None and correction.held_back
    warnings += [
        *[HELD_BACK] * held_back,
        *shadow_prices.relief_warnings(case, solution, binding, ceilings=not held_back),
        *_test_warnings(case, test),
    ]
    if correction is not None and not correction.settled:
        advice = "Judge the answer by the AC test."
        if test is None:
            way = "leave out --quick" if study.quick else "hold out some years (--test-share)"
            advice = f"No AC test was run. For one, {way}."
        warnings.append(f"{correction_text(correction)} {advice}")
    limiting: list[int] = []
    if params.allocation != "max-energy":
        limiting = limiting_units(case.problem, params, solution).tolist()
    return dataclasses.replace(
        found,
        test=test,
        reliefs=binding,
        sensitivities=table,
        warnings=tuple(warnings),
        limiting_units=tuple(case.unit_names[unit] for unit in limiting),
    )


def existing_stop(case: Case) -> Assessment | None:
    """The end of a study that is to stop at a limit broken before any PV, with its remedy."""
    study = case.study
    found = find_existing(case, study.params) if study.existing_violations == "stop" else None
    if found is None:
        return None
    remedy: dict[str, Any] = {"existing_violations": "no-worse"}
    if found.only_default_ratings:
        # A default rating may have screened out a stated one, which is then broken in its turn.
        remedy, fallback = {"default_ratings": False}, remedy
        if find_existing(prepare(study.replace(**remedy)), study.params) is not None:
            remedy = fallback
    return Assessment(case, "infeasible", message=found.message, remedy=remedy)


def _slopes(solved: Solved, options: Options) -> tuple[Gradients | None, list[str]]:
    """The derivatives, or a warning: their failure must not cost the user a finished solve."""
    _log.info("Differentiating the solution")
    try:
        slopes = gradients(solved.case.problem, solved.case.study.params, solved.solution, options)
    except InputError as error:
        return None, [f"There are no sensitivities, and no shadow prices in kW. {error}"]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)):
        return None, ["The derivative could not be found here. Try a tighter --tolerance."]
    return slopes, []


def _test_warnings(case: Case, test: OutOfSample | None) -> list[str]:
    study, warnings = case.study, []
    in_ac = study.ac_correction or study.follows_curves
    if case.site is not None and not in_ac:
        thermal = "thermal" in (study.limits or ())
        seen = ""
        if test is not None and test.ac is not None:
            low, high, loading = test.ac.extremes.values()
            seen = f" In AC the test years span {low:.4f} to {high:.4f} p.u."
            seen += (
                "" if loading is None else f", and load a branch to {loading:.0%} of its rating."
            )
        scope = "" if thermal else ", for voltage only"
        warnings.append(
            f"This answer holds in the linear model{scope}.{seen} "
            "For the full study use --limits voltage,thermal --ac-correction."
        )
    if test is None or test.ac is None:
        return warnings
    if test.ac.unconverged:
        warnings.append(
            f"The AC power flow has no solution in {counted(test.ac.unconverged, 'test hour')}; "
            "they count as violations."
        )
    if hunting := [device.element for device in test.devices if device.hunting_hours]:
        most = max(device.hunting_hours for device in test.devices)
        warnings.append(hunting_text(hunting, most))
    if in_ac and test.ac.violation_share > study.beta:
        knob = "Lower --beta" if study.follows_curves else "Raise --epsilon"
        warnings.append(
            f"In AC a limit is broken in {percent(test.ac.violation_share)} of the test hours, "
            f"which is more than beta. {knob}, or give more years of data."
        )
    return warnings
