"""The one OpenDSS engine of the process, and running vetted scripts in it."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import opendssdirect
from opendssdirect import DSSException

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Command, Script

Engine = Any
"""An OpenDSSDirect.py context."""

MAX_ENGINE_MESSAGE = 300

_LOCK = threading.RLock()


@cache
def _context() -> Engine:
    """Contexts are never freed, so one is reused, apart from the default one that users have."""
    # Making a context changes the working directory unless this process-wide switch is off.
    allowed = opendssdirect.Basic.AllowChangeDir()
    opendssdirect.Basic.AllowChangeDir(False)
    try:
        return opendssdirect.NewContext()
    finally:
        opendssdirect.Basic.AllowChangeDir(allowed)


def preamble(script: Script) -> list[str]:
    # The base frequency survives `clear`, so it is always set.
    return ["clear", f"set defaultbasefrequency={script.frequency!r}"]


@contextmanager
def loaded(script: Script) -> Iterator[Engine]:
    """The engine, holding the circuit of `script`."""
    with _LOCK:
        engine = _context()
        try:
            run(engine, (Command(text, script.source) for text in preamble(script)))
            run(engine, script.commands)
            yield engine
        except DSSException as error:
            raise _refusal(script.source, error) from None


def run(engine: Engine, commands: Iterable[Command]) -> None:
    for command in commands:
        try:
            engine.Text.Command(command.text)
        except DSSException as error:
            raise _refusal(command.origin, error) from None


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a class active in turn, and give its name."""
    more = collection.First()
    while more:
        yield collection.Name()
        more = collection.Next()


def _refusal(origin: str, error: DSSException) -> InputError:
    message = " ".join(str(error.args[-1]).split())[:MAX_ENGINE_MESSAGE].rstrip(".")
    return InputError(f"{origin}: OpenDSS says: {message}. Correct the element that it names.")
