"""An AC iteration, and the file from which an interrupted correction resumes.

The solver's own checkpoint belongs to one AC iteration's problem; this file says which that was.
"""

import hashlib
import logging
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.model.problem_file import read_arrays, write_arrays
from jaxwdar.study.settings import Study

FORMAT_VERSION = 1
SUFFIX = ".round.npz"


class Iteration(NamedTuple):
    """The model that one AC iteration solves, and how exactly."""

    number: int  # from 1
    tolerance: float
    iterations: int  # of the ADMM, in the solves before it
    first_mismatch: np.ndarray
    row_offset: Array
    row_sun: Array
    row_bend: Array | None = None
    last: bool = False  # whatever it finds
    g_max: Array | None = None  # lower ceilings than the study's, if the model needed them


class IterationFile:
    """The file beside the solver's checkpoint. It is tied to one study."""

    def __init__(
        self, checkpoint: Path | None, problem: Problem, params: Params, tolerance: float
    ) -> None:
        self._checkpoint, self._path = checkpoint, None
        # Processes that saw different files would go on to solve different problems.
        if checkpoint is not None and jax.process_count() == 1:
            self._path = checkpoint.with_suffix(SUFFIX)
            digest = hashlib.sha256(repr((params, tolerance, problem.inscribed)).encode())
            for array in problem.arrays().values():
                digest.update(np.ascontiguousarray(array).data)
            self._marks = {"format_version": FORMAT_VERSION, "study": digest.hexdigest()}

    def read(self) -> Iteration | None:
        """The AC iteration that was under way, if the file is there and is this study's."""
        if self._path is None or not self._path.exists():
            return None
        try:
            arrays = read_arrays(self._path, None)
        except InputError:
            arrays = {}
        stored: dict[str, Any] = {key: a if a.ndim else a.item() for key, a in arrays.items()}
        if {key: stored.pop(key, None) for key in self._marks} != self._marks:
            message = f"{self._path} is damaged or from another study, and is not used."
            warnings.warn(message, stacklevel=2)
            return None
        logging.getLogger("jaxwdar").info("Resuming at AC round %d", stored["number"])
        return Iteration(**stored)

    def write(self, this: Iteration) -> None:
        """Begin an AC iteration. The solver's checkpoint is of the one before."""
        if self._path is not None:
            present = {key: value for key, value in this._asdict().items() if value is not None}
            write_arrays(self._path, present | self._marks)
        if self._checkpoint is not None:
            self._checkpoint.unlink(missing_ok=True)


def checkpoint_path(study: Study, wanted: bool | str | os.PathLike[str] | None) -> Path | None:
    """The checkpoint's file. `True` asks for the command line's, beside the results folder."""
    if wanted is None or wanted is False:
        return None
    if wanted is True:
        out = Path(study.out or "results").expanduser().resolve()
        wanted = out.with_name(f".{out.name}.jaxwdar-checkpoint.npz")
    path = Path(wanted).expanduser()
    if path.is_dir():
        raise InputError(f"checkpoint is {wanted!r}, which is a folder. Give the path of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another checkpoint.") from None
    return path


def forget(checkpoint: Path | None) -> None:
    """Remove a finished study's checkpoints."""
    if checkpoint is not None:
        checkpoint.unlink(missing_ok=True)
        checkpoint.with_suffix(SUFFIX).unlink(missing_ok=True)
