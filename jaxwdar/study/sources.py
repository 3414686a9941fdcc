"""The kinds of source, told apart without importing any reader."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.problem import Problem
from jaxwdar.study.settings import Study, is_path

# The mean synthetic load of each built-in case, over its nominal load.
BUILTIN_LOAD = {"ieee37": 0.45, "european-lv": 0.35}


def is_builtin(source: Any) -> bool:
    return isinstance(source, str) and source in BUILTIN_LOAD


def is_problem(source: Any) -> bool:
    if is_path(source):
        return Path(source).suffix.lower() == ".npz"
    return isinstance(source, Problem)


def resized(
    study: Study, names: Sequence[str], g_min: np.ndarray, g_max: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The source's own size bounds, with the study's laid over them."""
    if study.min_kw is not None:
        g_min = np.full(len(names), study.min_kw)
    if study.max_kw is not None:
        g_max = np.full(len(names), study.max_kw)
    for name, low, high in zip(names, g_min, g_max, strict=True):
        if low > high:
            raise InputError(
                f"{name}: its smallest size, {low:g} kW, is above its largest, {high:g} kW. "
                "Give both min_kw and max_kw."
            )
    return g_min, g_max
