"""The answer of the approach `volt-var` as files: the sizes, and the inverter's curves."""

import dataclasses
import json
from pathlib import Path

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.problem_file import read_arrays, write_arrays
from jaxwdar.study.case import Case
from jaxwdar.study.volt_var.curves import CurveFollowers

CURVES_FILE = "curves.npz"
INVERTER_FILE = "inverter.toml"
CURVES_VERSION = 1


def write_curves(draft: Path, units: CurveFollowers, status: str) -> None:
    """Write the sizes, and the inverter as a curve file that `--inverter` reads."""
    from jaxwdar.grid.controls.naming import FORMAT_VERSION

    stored = {"format_version": CURVES_VERSION, "status": status, "capacity_kw": units.capacity_kw}
    write_arrays(draft / CURVES_FILE, stored)
    settings = {"format_version": FORMAT_VERSION} | dataclasses.asdict(units.inverter)
    # Numbers, lists and flags are written alike in JSON and TOML.
    lines = [
        f"{key} = {json.dumps(value)}\n" for key, value in settings.items() if value is not None
    ]
    (draft / INVERTER_FILE).write_text("".join(lines), encoding="utf-8")


def read_curves(folder: Path, case: Case) -> CurveFollowers:
    """The units of a results folder, with the curves that they were sized for.

    Raises:
        InputError: A file is missing or damaged, or is of a later release.
    """
    from jaxwdar.grid.controls.naming import inverter_of

    stored = read_arrays(folder / CURVES_FILE, None)
    capacity = stored.get("capacity_kw", np.empty(0))
    if stored.get("format_version") != CURVES_VERSION or capacity.shape != (case.problem.n_units,):
        raise InputError(f"{folder}: {CURVES_FILE} is not of this release. Assess the study again.")
    return CurveFollowers.of(case, capacity, inverter_of(str(folder / INVERTER_FILE)))
