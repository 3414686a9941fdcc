"""The results folder: replaced whole or not at all, and never at the cost of a user's file.

A manifest lists what was written, with checksums. A folder is replaced only if all that it holds
is in its manifest, unchanged.
"""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxwdar.errors import InputError

FORMAT_VERSION = 1
DEFAULT_FOLDER = "results"
MANIFEST = ".jaxwdar-manifest.json"
# File browsers leave these in any folder that they show.
LITTER = (".DS_Store", "Thumbs.db")


class ResultsFolder:
    """A place for results. Creating one checks it, so do that before solving."""

    def __init__(self, path: str | os.PathLike[str] | None, inputs: Iterable[Path] = ()) -> None:
        self.shown = DEFAULT_FOLDER if path is None else os.fspath(path)
        # Following links keeps a link to the folder a link.
        self.path = Path(os.path.realpath(os.path.expanduser(self.shown)))
        try:
            self._check_place(inputs)
            self._check_contents()
        except OSError as error:
            raise self._refusal(f"cannot be used ({error.strerror})") from None

    def checkpoint(self) -> Path:
        """Where an unfinished run keeps its progress: beside the folder."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return self._beside("checkpoint.npz")

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """An empty folder to write in, which takes this one's place if the block ends well."""
        draft = self._beside(f"new-{uuid.uuid4().hex[:8]}")
        try:
            draft.mkdir(parents=True)
            yield draft
            files = {entry.name: _checksum(entry) for entry in sorted(draft.iterdir())}
            manifest = {"format_version": FORMAT_VERSION, "sha256": files}
            (draft / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        except BaseException as error:
            shutil.rmtree(draft, ignore_errors=True)
            if isinstance(error, OSError):
                raise self._refusal(f"cannot be written ({error.strerror})") from None
            raise
        # The results are finished, so from here on no failure may remove them.
        try:
            self._check_contents()
            self._swap(draft)
        except InputError as error:
            raise InputError(f"{error} This run's results are in {self._keep(draft)}.") from None
        except OSError as error:
            raise InputError(
                f"{self.shown}: the results folder cannot be replaced ({error.strerror}). Close "
                f"any of its files that are open. This run's results are in {self._keep(draft)}."
            ) from None

    def _swap(self, draft: Path) -> None:
        old = self._beside(f"old-{uuid.uuid4().hex[:8]}")
        try:
            if self.path.exists():
                shutil.copymode(self.path, draft)
                self.path.rename(old)
            draft.rename(self.path)
        finally:
            if old.exists() and not self.path.exists():
                old.rename(self.path)
        shutil.rmtree(old, ignore_errors=True)

    def _keep(self, draft: Path) -> Path:
        """Where finished results stay if they cannot take this folder's place."""
        try:
            return draft.rename(self.path.with_name(f"{self.path.name}-{draft.name[-8:]}"))
        except OSError:
            return draft

    def _check_place(self, inputs: Iterable[Path]) -> None:
        if Path.cwd().resolve().is_relative_to(self.path):
            raise self._refusal("holds the working directory, and results replace a folder whole")
        if os.path.ismount(self.path):
            raise self._refusal("is a mount point, and results replace a folder whole")
        for given in inputs:
            if given.exists() and Path(os.path.realpath(given)).is_relative_to(self.path):
                raise self._refusal(f"holds the input {given}, which the results would remove")
        parent = next(folder for folder in self.path.parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise self._refusal(f"cannot be made, because {parent} is not a writable folder")

    def _check_contents(self) -> None:
        if not os.path.lexists(self.path):
            return
        if not self.path.is_dir():
            raise self._refusal("is a file")
        written = self._manifest()
        for entry in sorted(self.path.iterdir()):
            plain = entry.is_file() and not entry.is_symlink()
            if plain and (entry.name in LITTER or (entry.name == MANIFEST and written)):
                continue
            if not plain or entry.name not in written:
                raise self._refusal(f"holds {entry.name}, which jaxwdar did not write")
            if _checksum(entry) != written[entry.name]:
                raise self._refusal(f"holds {entry.name}, which was changed after jaxwdar wrote it")

    def _manifest(self) -> dict[str, str]:
        try:
            return dict(json.loads((self.path / MANIFEST).read_bytes())["sha256"])
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f".{self.path.name}.jaxwdar-{suffix}")

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.shown}: the results folder {reason}. Give --out a new or empty folder."
        )


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
