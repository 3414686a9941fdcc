"""From a study's settings to the problem that the solver takes."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.allocation import require_allocation
from jaxwdar.model.problem import Problem
from jaxwdar.study.case import Case
from jaxwdar.study.settings import SETTINGS, Study
from jaxwdar.study.sources import is_problem, resized
from jaxwdar.study.volt_var.assessment import require_curves


def prepare(
    study: Study,
    *,
    v_min: float | None = None,
    v_max: float | None = None,
    validation_share: float = 0.0,
) -> Case:
    """Read the inputs. Rows are screened for the study's voltage limits, or for tighter ones.

    The last `validation_share` of the training samples are made of days that no other sample uses.
    """
    if study.follows_curves:
        require_curves(study)
    if is_problem(study.source):
        case = _from_problem(study)
    else:
        # OpenDSS and pandas take seconds to import, and a problem file needs neither.
        from jaxwdar.study import feeders

        study = feeders.with_defaults(study)
        band = (max(study.v_min, v_min or 0), min(study.v_max, v_max or np.inf))
        case = feeders.build_case(study, feeders.open_network(study), *band, validation_share)
    require_allocation(case.problem, study.params, case.unit_names)
    return case


def _from_problem(study: Study) -> Case:
    if isinstance(study.source, Problem):
        problem, name, place = study.source, "problem", "the problem"
        problem.validate()
    else:
        place = os.fspath(study.source)
        problem, name = Problem.load(place), Path(place).name
    for key, value in study.settings().items():
        spec = SETTINGS[key]
        as_it_is = key == "limits" and value == ("voltage",) and problem.z0 is None
        if _needs_feeder(spec) and not as_it_is and _is_given(value, spec):
            raise InputError(
                f"{place}: {key} does not apply to a problem file, which is solved as it is. "
                "Leave the setting out, or give the feeder itself."
            )
    case = Case(study, name, problem, synthetic=study.synthetic)
    g_min, g_max = resized(study, case.unit_names, problem.g_min, problem.g_max)
    return case.replace(problem=problem.replace(g_min=g_min, g_max=g_max))


def _needs_feeder(spec: dataclasses.Field) -> bool:
    anywhere = ("min_kw", "max_kw", "synthetic")
    return spec.metadata.get("group") not in ("risk", "run") and spec.name not in anywhere


def _is_given(value: object, spec: dataclasses.Field) -> bool:
    return value is not None and (spec.default is None or value != spec.default)
