"""One assessment, from a study to all that was found."""

import dataclasses
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxwdar import Options
from jaxwdar.errors import InputError
from jaxwdar.model.problem import Problem
from jaxwdar.solver.sensitivities import Gradients, gradients
from jaxwdar.solver.solution import Progress
from jaxwdar.study.ac.correction import Solved, solve_case
from jaxwdar.study.ac.resuming import forget
from jaxwdar.study.assessment import Assessment, OutOfSample
from jaxwdar.study.case import Case
from jaxwdar.study.limits import shadow_prices
from jaxwdar.study.limits.existing import allowance_warning, existing_violations
from jaxwdar.study.limits.failures import (
    fragility_warnings,
    infeasible_message,
    unconverged_message,
)
from jaxwdar.study.out_of_sample import out_of_sample
from jaxwdar.study.prepare import prepare
from jaxwdar.study.settings import Study
from jaxwdar.study.study_file import load_study
from jaxwdar.study.wording import correction_text, counted, percent

# Up to this many unit-hours a full study takes the derivative unasked, for each limit's worth.
CHEAP_DERIVATIVE = 25_000

_log = logging.getLogger("jaxwdar")


def solver_options(study: Study, devices: int = 1) -> Options:
    options = Options(tolerance=study.tolerance, devices=devices)
    return dataclasses.replace(
        options, max_iterations=study.max_iterations or options.max_iterations
    )


def assess(
    source: Any,
    *,
    devices: int = 1,
    progress: Callable[[Progress], None] | None = None,
    checkpoint: Path | None = None,
    **settings: Any,
) -> Assessment:
    """Assess a source, a study file, a `Study` or a prepared `Case`. No results are written.

    `settings` are the keys of a study file; `pv` and `load` may be pandas objects.
    """
    started = time.perf_counter()
    if isinstance(source, Case) and settings:
        raise InputError("A prepared case has its settings already. Give them to the study.")
    case = source if isinstance(source, Case) else prepare(load_study(source, **settings))
    found = _assess(case, solver_options(case.study, devices), progress, checkpoint)
    forget(checkpoint)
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
    if study.existing_violations == "stop" and (message := existing_violations(case, params)):
        return Assessment(case, "infeasible", message=message)

    if study.quick:
        solved = _estimate(case, options, progress)
    else:
        solved = solve_case(case, params, options, progress=progress, checkpoint=checkpoint)
    case, solution, iterations, correction = solved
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
        _log.info("Replaying %s in AC", counted(len(case.test.years), "test year"))
        test = out_of_sample(case, params, solution.policy, case.test)
    warnings += [
        *shadow_prices.relief_warnings(case, solution, binding),
        *_test_warnings(case, test),
    ]
    if correction is not None and not correction.settled:
        warnings.append(f"{correction_text(correction)} Judge the answer by the AC test.")
    return dataclasses.replace(
        found,
        status="estimate" if study.quick else status,
        test=test,
        reliefs=binding,
        sensitivities=table,
        warnings=tuple(warnings),
    )


def _slopes(solved: Solved, options: Options) -> tuple[Gradients | None, list[str]]:
    """The derivatives, or a warning: their failure must not cost the user a finished solve."""
    _log.info("Differentiating the solution")
    try:
        slopes = gradients(solved.case.problem, solved.case.study.params, solved.solution, options)
    except InputError as error:
        return None, [f"There are no sensitivities, and no worth in kW. {error}"]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)):
        return None, ["The derivative could not be found here. Try a tighter --tolerance."]
    return slopes, []


def _estimate(case: Case, options: Options, progress: Callable | None) -> Solved:
    """Solve on representative hours; the case that comes back holds only those."""
    from jaxwdar.solver.quick import estimate

    solution, reduced, hours = estimate(case.problem, case.study.params, options)
    case = _on_hours(case, reduced, np.asarray(hours))
    if not case.study.ac_correction or solution.status != "estimate":
        return Solved(case, solution, int(solution.iterations))
    return solve_case(case, case.study.params, options, warm=solution, progress=progress)


def _on_hours(case: Case, reduced: Problem, hours: np.ndarray) -> Case:
    allowance = None if case.allowance is None else case.allowance[hours]
    return case.replace(problem=reduced, hours=hours, allowance=allowance)


def _test_warnings(case: Case, test: OutOfSample | None) -> list[str]:
    study, warnings = case.study, []
    if case.site is not None and not study.ac_correction:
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
    if study.ac_correction and test.ac.violation_share > study.beta:
        warnings.append(
            f"In AC a limit is broken in {percent(test.ac.violation_share)} of the test hours, "
            "which is more than beta. Raise --epsilon, or give more years of data."
        )
    return warnings
