"""Checks on a problem's arrays, made on the host before anything is traced."""

from collections.abc import Mapping

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array, is_traced

REQUIRED = {
    "du_dp": ("voltages", "units"),
    "du_dq": ("voltages", "units"),
    "du_dload": ("voltages", "loads"),
    "u0": ("voltages",),
    "eta": ("samples", "hours"),
    "load": ("samples", "hours", "loads"),
    "load_nominal": ("loads",),
    "unit_load": ("units",),
    "g_min": ("units",),
    "g_max": ("units",),
}
FURTHER_LIMITS = {
    "z0": ("limits",),
    "dz_dp": ("limits", "units"),
    "dz_dq": ("limits", "units"),
    "dz_dload": ("limits", "loads"),
}
SHAPES = {
    **REQUIRED,
    **FURTHER_LIMITS,
    "row_offset": ("hours", "rows"),
    "row_sun": ("hours", "rows"),
    "row_bend": ("hours", "rows"),
    "duration": ("hours",),
    "size_ratio": ("units",),
}
# Panels pass their rating briefly in cold, bright weather; twice the rating is a wrong unit.
LARGEST_ETA = 2.0


def check(arrays: Mapping[str, Array], source: str) -> None:
    """Raise `InputError` at the first fault. Traced arrays are checked for shape only."""
    _check_presence(arrays, source)
    sizes = _check_shapes(arrays, source)
    _check_values({k: np.asarray(a) for k, a in arrays.items() if not is_traced(a)}, sizes, source)


def _check_presence(arrays: Mapping[str, Array], source: str) -> None:
    needed = dict(REQUIRED)
    if any(name in arrays for name in FURTHER_LIMITS):
        needed |= FURTHER_LIMITS
    for name, axes in needed.items():
        if name not in arrays:
            raise InputError(
                f"{source}: the array '{name}' is missing. Add it, with shape {' × '.join(axes)}."
            )
    for name, array in arrays.items():
        if not hasattr(array, "dtype") or np.dtype(array.dtype).kind not in "fiu":
            raise InputError(
                f"{source}: '{name}' is not an array of real numbers. Store it as floats, "
                f"with shape {' × '.join(SHAPES[name])}."
            )


def _check_shapes(arrays: Mapping[str, Array], source: str) -> dict[str, int]:
    sizes: dict[str, int] = {}
    origin: dict[str, str] = {}
    for name in (name for name in SHAPES if name in arrays):
        axes: tuple[str, ...] = SHAPES[name]
        shape = arrays[name].shape
        if name == "row_offset" and len(shape) == 3:
            axes = ("hours", "samples", "rows")
        if "rows" in axes:
            sizes["rows"] = 2 * sizes["voltages"] + sizes.get("limits", 0)
            origin["rows"] = "the network (two for each voltage, one for each further limit)"
        if len(shape) != len(axes):
            raise InputError(
                f"{source}: '{name}' has shape {shape}. Give it the shape {' × '.join(axes)}."
            )
        for axis, size in zip(axes, shape, strict=True):
            origin.setdefault(axis, f"'{name}'")
            if sizes.setdefault(axis, size) != size:
                raise InputError(
                    f"{source}: '{name}' has shape {shape}, so {size} {axis}, but {origin[axis]} "
                    f"has {sizes[axis]}. Give it the shape {' × '.join(axes)}."
                )
    for axis in ("units", "samples", "hours"):
        if sizes[axis] == 0:
            raise InputError(f"{source}: {origin[axis]} has no {axis}. Give at least one.")
    if sizes["voltages"] + sizes.get("limits", 0) == 0:
        raise InputError(f"{source}: 'du_dp' has no voltages to monitor. Give at least one.")
    return sizes


def _check_values(arrays: dict[str, np.ndarray], sizes: dict[str, int], source: str) -> None:
    def refuse(name: str, wrong: np.ndarray, remedy: str) -> None:
        if wrong.any():
            place = np.unravel_index(wrong.argmax(), wrong.shape)
            others = f" (and {wrong.sum() - 1} more)" if wrong.sum() > 1 else ""
            raise InputError(
                f"{source}: {name}[{', '.join(map(str, place))}] is {arrays[name][place]:g}"
                f"{others}. {remedy}"
            )

    for name, array in arrays.items():
        refuse(name, ~np.isfinite(array), "Replace every NaN or infinity with a finite number.")
    rules = {
        "load_nominal": (lambda a: a <= 0, "Give every load a positive nominal power in kW."),
        "eta": (
            lambda a: (a < 0) | (a > LARGEST_ETA),
            "Give the output per installed kW, from 0 to about 1.",
        ),
        "g_min": (lambda a: a < 0, "Give a capacity of 0 kW or more."),
        "duration": (lambda a: a <= 0, "Give every hour a positive duration."),
        "size_ratio": (lambda a: a <= 0, "Give every unit a positive ratio."),
        "unit_load": (
            lambda a: (a != np.round(a)) | (a < -1) | (a >= sizes["loads"]),
            f"Give the index of one of the {sizes['loads']} loads, from 0, or -1 for none.",
        ),
    }
    for name, (is_wrong, remedy) in rules.items():
        if name in arrays:
            refuse(name, is_wrong(arrays[name]), remedy)
    if "g_min" in arrays and "g_max" in arrays:
        refuse(
            "g_min",
            arrays["g_min"] > arrays["g_max"],
            "That is above the unit's g_max: lower g_min or raise g_max.",
        )
