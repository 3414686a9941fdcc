"""Solar hosting capacity of three-phase feeders under uncertain sun and load.

Importing the package switches JAX to 64-bit numbers, which the audit and the derivatives need.
"""

import importlib
from typing import Any

import jax

from jaxwdar import importing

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

# Loaded on first use: a program that only solves need not import pandas or OpenDSS.
_STUDY = {
    "Assessment": "study.assessment",
    "Study": "study.settings",
    "assess": "study.assess",
    "check": "study.check",
    "load_study": "study.study_file",
    "save_results": "report.saving",
    "sweep": "study.search.sweep",
    "tune": "study.search.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _STUDY:
        raise AttributeError(f"module 'jaxwdar' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxwdar.{_STUDY[name]}"), name)


__all__ = [
    "Audit",
    "InputError",
    "Options",
    "Params",
    "Policy",
    "Problem",
    "Solution",
    "audit",
    "solve",
]
