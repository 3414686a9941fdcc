"""Finding and decoding the files of a feeder, within limits."""

import os
import re
from pathlib import Path

from jaxwdar.errors import InputError
from jaxwdar.text import evident_encoding

MAX_FILE_BYTES = 200 * 2**20
MAX_TOTAL_BYTES = 2**30
# Counted so that files which include each other many times over are refused quickly.
MAX_FILE_READS = 20_000

# NUL, the old end-of-file mark and the byte-order mark.
_UNSEEN = re.compile("[\x00\x1a\ufeff]")
_BINARY = re.compile("[\x01-\x08]")


class Files:
    """Reads the files of one feeder and keeps count of them."""

    def __init__(self) -> None:
        self.reads = 0
        self.size = 0

    def read_bytes(self, path: Path, origin: str) -> bytes:
        """The contents of `path`. An `InputError` names `origin`, the line that asked for it."""
        try:
            if not path.is_file():
                raise InputError(f"{origin}: there is no file {path}. Check the path.")
            size = path.stat().st_size
            self.reads += 1
            self.size += size
            if size > MAX_FILE_BYTES or self.size > MAX_TOTAL_BYTES or self.reads > MAX_FILE_READS:
                raise InputError(
                    f"{origin}: reading {path.name} passes the limit of {MAX_FILE_BYTES >> 20} MB "
                    f"a file, {MAX_TOTAL_BYTES >> 20} MB in all or {MAX_FILE_READS} files. "
                    "Leave out what the feeder does not need, such as load shapes."
                )
            return path.read_bytes()
        except OSError as error:
            raise InputError(
                f"{origin}: cannot read {path} ({error.strerror}). Check its permissions."
            ) from None

    def read_text(self, path: Path, origin: str) -> str:
        """The text of `path`, in whichever encoding it has, with plain line ends."""
        text = _decode(self.read_bytes(path, origin))
        # Editors leave stray NUL bytes, which the engine passes over. Other controls mean binary.
        if text is None or ("\x00" in text and _BINARY.search(text)):
            raise InputError(f"{origin}: {path.name} is not a text file. Save it as UTF-8 text.")
        return _UNSEEN.sub("", re.sub(r"\r+\n?", "\n", text))


def _decode(data: bytes) -> str | None:
    evident = evident_encoding(data.rstrip(b"\0") or data)
    # A wrong guess at a code page can only misspell a name, and does so the same way throughout.
    for encoding in [evident] if evident else ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def find(name: str, folder: Path, origin: str) -> Path:
    """The path that Windows would open for `name`: either slash, and any letter case.

    An absolute path from another machine is looked for by its longest ending under `folder`.
    """
    spelt = name.strip().replace("\\", "/")
    parts = [part for part in spelt.split("/") if part]
    attempts = [(folder, parts)]
    if re.match(r"/|[A-Za-z]:", spelt):
        attempts = [(folder, parts[start:]) for start in range(len(parts))]
        # Opening a network share would send the user's credentials to whoever the file names.
        if Path(spelt).is_absolute() and not spelt.startswith("//"):
            attempts.insert(0, (Path(Path(spelt).anchor), list(Path(spelt).parts[1:])))
    for start, steps in attempts:
        for ending in ("", ".dss"):
            found = _walk(start, [*steps[:-1], "".join(steps[-1:]) + ending], origin)
            if found is not None:
                return found
    raise InputError(
        f"{origin}: cannot find {name!r} from the folder {folder}. "
        "Put it there, correct the path or remove the line."
    )


def _walk(path: Path, steps: list[str], origin: str) -> Path | None:
    for step in steps:
        if os.path.exists(path / step):
            path = path / step
            continue
        try:
            matches = [entry for entry in path.iterdir() if entry.name.lower() == step.lower()]
        except OSError:
            return None
        if not matches:
            return None
        if len(matches) > 1:
            raise InputError(
                f"{origin}: several files in {path} are called {step!r} but for letter case. "
                "Spell the name as the file is spelt."
            )
        path = matches[0]
    return path
