"""The problem file: a `.npz` of plain arrays, never pickled."""

import os
import tempfile
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from jaxwdar.errors import InputError
from jaxwdar.model import validation

FORMAT_VERSION = 3
# The version that added each array. An older reader would pass over it and solve another problem.
_ADDED = {"row_bend": 2, "size_ratio": 3}
_UNREADABLE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, np.ndarray], bool]:
    """The file's validated arrays, and whether it asks for the inscribed polygon."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    stored = read_arrays(path, {*validation.SHAPES, "format_version", "inscribed"})
    version, inscribed = (stored.pop(k, np.array(0)) for k in ("format_version", "inscribed"))
    for name, value in (("format_version", version), ("inscribed", inscribed)):
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(f"{path}: '{name}' is not one number. Remove or correct it.")
    if version.item() > FORMAT_VERSION:
        raise InputError(
            f"{path}: 'format_version' is {version.item()}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxwdar."
        )
    validation.check(stored, str(path))
    arrays = {k: a.astype(np.int64 if k == "unit_load" else np.float64) for k, a in stored.items()}
    return arrays, bool(inscribed.item())


def write(path: str | os.PathLike[str], arrays: Mapping[str, Any], inscribed: bool) -> None:
    version = max(_ADDED.get(name, 1) for name in arrays)
    write_arrays(path, {**arrays, "format_version": version, "inscribed": inscribed})


def read_arrays(path: str | os.PathLike[str], names: set[str] | None) -> dict[str, np.ndarray]:
    """The named arrays of a `.npz` (all, for `None`), unless they would not fit in memory."""
    place = "the archive"
    try:
        with zipfile.ZipFile(path) as archive:
            members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
            members = {k: m for k, m in members.items() if names is None or k in names}
            # Narrow floats are widened after reading.
            needed = 3 * sum(member.file_size for member in members.values())
            if needed > psutil.virtual_memory().available:
                raise MemoryError
            arrays = {}
            for name, member in members.items():
                place = f"the array '{name}'"
                with archive.open(member) as stream:
                    arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
            return arrays
    except MemoryError:
        raise InputError(
            f"{path}: {place} is too large for this machine's free memory. Use fewer hours or "
            "samples, or a larger machine."
        ) from None
    except _UNREADABLE as error:
        raise InputError(
            f"{path}: {place} cannot be read ({error}). The file is truncated, pickled or not a "
            ".npz: write it again with numpy.savez, from plain arrays."
        ) from None


def write_arrays(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write a `.npz` atomically: a crash leaves the earlier file as it was."""
    target = Path(path)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as folder:
        draft = Path(folder) / "arrays.npz"
        np.savez(draft, allow_pickle=False, **{k: np.asarray(a) for k, a in arrays.items()})
        os.replace(draft, target)
