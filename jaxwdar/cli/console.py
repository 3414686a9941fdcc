"""Results go to standard output; progress and warnings to standard error."""

import io
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

EXIT_CODES = {"solved": 0, "estimate": 0, "infeasible": 3, "not_converged": 4}
BAD_INPUT = 2
INTERRUPTED = 130
# Names come from users' files, and a terminal obeys control characters.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def show(text: str) -> None:
    """Print a result."""
    print(_CONTROL.sub("?", text), flush=True)


def say(text: str) -> None:
    """Print progress or a warning, above any progress bar."""
    tqdm.write(_CONTROL.sub("?", text), file=sys.stderr)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Indented lines with aligned columns: the first `left` to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  "
        + "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def speaking() -> Iterator[None]:
    """Show the library's log and warnings as plain lines on standard error."""

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("jaxwdar"), _Handler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
