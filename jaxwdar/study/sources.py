"""The kinds of source, told apart without importing any reader."""

from pathlib import Path
from typing import Any

from jaxwdar.model.problem import Problem
from jaxwdar.study.settings import is_path

# The mean synthetic load of each built-in case, over its nominal load.
BUILTIN_LOAD = {"ieee37": 0.45, "european-lv": 0.35}


def is_builtin(source: Any) -> bool:
    return isinstance(source, str) and source in BUILTIN_LOAD


def is_problem(source: Any) -> bool:
    if is_path(source):
        return Path(source).suffix.lower() == ".npz"
    return isinstance(source, Problem)
