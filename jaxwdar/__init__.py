"""Solar hosting capacity of three-phase feeders under uncertain sun and load.

Importing the package switches JAX to 64-bit numbers, which the audit and the derivatives need.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jax

from jaxwdar import importing

__version__ = "0.2.0"

jax.config.update("jax_enable_x64", True)
importing.install()

from jaxwdar.errors import InputError  # noqa: E402
from jaxwdar.model.audit import Audit, audit  # noqa: E402
from jaxwdar.model.params import Params  # noqa: E402
from jaxwdar.model.policy import Policy  # noqa: E402
from jaxwdar.model.problem import Problem  # noqa: E402
from jaxwdar.solver.api import solve  # noqa: E402
from jaxwdar.solver.settings import Options  # noqa: E402
from jaxwdar.solver.solution import Solution  # noqa: E402
from jaxwdar.solver.zones.grouping import Zones  # noqa: E402

if TYPE_CHECKING:
    from jaxwdar.report.saving import save_results
    from jaxwdar.study.assess import assess
    from jaxwdar.study.assessment import Assessment
    from jaxwdar.study.check import check
    from jaxwdar.study.map.capacities import CapacityMap
    from jaxwdar.study.map.run import map as map
    from jaxwdar.study.search.sweep import sweep
    from jaxwdar.study.search.tune import tune
    from jaxwdar.study.settings import Study
    from jaxwdar.study.study_file import load_study

# Loaded on first use: a program that only solves need not import pandas or OpenDSS.
_ON_FIRST_USE = {
    "Assessment": "study.assessment",
    "CapacityMap": "study.map.capacities",
    "Study": "study.settings",
    "assess": "study.assess",
    "check": "study.check",
    "load_study": "study.study_file",
    "map": "study.map.run",  # not in `__all__`, where it would hide the builtin
    "save_results": "report.saving",
    "sweep": "study.search.sweep",
    "tune": "study.search.tune",
}

__all__ = [
    "Assessment",
    "Audit",
    "CapacityMap",
    "InputError",
    "Options",
    "Params",
    "Policy",
    "Problem",
    "Solution",
    "Study",
    "Zones",
    "assess",
    "audit",
    "check",
    "load_study",
    "save_results",
    "solve",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'jaxwdar' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxwdar.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_FIRST_USE})
