"""A round of the AC correction, and the file from which an interrupted correction resumes.

The solver's own checkpoint belongs to one round's problem; this file says which that was.
"""

import hashlib
import logging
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

FORMAT_VERSION = 1
SUFFIX = ".round.npz"


class Round(NamedTuple):
    number: int  # from 1
    tolerance: float
    iterations: int  # of the rounds before it
    first_mismatch: np.ndarray
    row_offset: Array
    row_sun: Array
    row_bend: Array | None = None


class RoundFile:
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

    def read(self) -> Round | None:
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
        return Round(**stored)

    def write(self, this: Round) -> None:
        """Begin a round. The solver's checkpoint is of the one before."""
        if self._path is not None:
            present = {key: value for key, value in this._asdict().items() if value is not None}
            write_arrays(self._path, present | self._marks)
        if self._checkpoint is not None:
            self._checkpoint.unlink(missing_ok=True)


def forget(checkpoint: Path | None) -> None:
    """Remove a finished study's checkpoints."""
    if checkpoint is not None:
        checkpoint.unlink(missing_ok=True)
        checkpoint.with_suffix(SUFFIX).unlink(missing_ok=True)
