"""The one OpenDSS engine of the process, and running vetted scripts in it."""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import opendssdirect
from opendssdirect import DSSException

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Command, Script

Engine = Any
"""An OpenDSSDirect.py context."""

MAX_ENGINE_MESSAGE = 300
REHEARSAL_SECONDS = 600

_LOCK = threading.RLock()
# The rehearsal's whole program. For each script it answers with lines of JSON: the number of each
# command before running it, any complaint of the engine, and `true` if the script is safe.
_REHEARSER = """
import json, os, sys
answers = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(2, 1)
if os.name == "posix":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
sys.path[:] = json.loads(sys.argv[1])
from dss_python_backend import ffi, lib
lib.DSS_Set_AllowForms(0)
CONTROLS_UNSETTLED = 485

def refuses(index, text):
    print(index, file=answers)
    lib.Text_Set_Command(text.encode(errors="replace"))
    if error := lib.Error_Get_Number():
        complaint = ffi.string(lib.Error_Get_Description()).decode(errors="replace")
        print(json.dumps(complaint), file=answers)
    return error

for request in sys.stdin:
    texts = json.loads(request)
    if any(refuses(index, text) for index, text in enumerate(texts)):
        break
    # Sample every control, build every matrix and free every element. No solution is needed.
    refuses(len(texts), "set maxiterations=2 maxcontroliter=2")
    if refuses(len(texts), "solve") not in (0, CONTROLS_UNSETTLED):
        # A command catches what kills a direct call, and the engine may raise it only once.
        for text in texts:
            lib.Text_Set_Command(text.encode(errors="replace"))
    lib.Text_Set_Command(b"makebuslist")
    lib.Solution_BuildYMatrix(2, 1)
    lib.Error_Get_Number()
    for text in ("set mode=time loadshapeclass=yearly number=1 hour=12", "solve", "clear"):
        refuses(len(texts), text)
    print("true", file=answers)
"""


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
    """The commands that empty the engine for `script`."""
    # The base frequency survives `clear`, so it is always set.
    return ["clear", f"set defaultbasefrequency={script.frequency!r}"]


@contextmanager
def loaded(script: Script) -> Iterator[Engine]:
    """The engine, holding the circuit of `script`. Its errors become `InputError`."""
    with _LOCK:
        engine = _context()
        try:
            say(engine, script, preamble(script))
            run(engine, script.commands)
            yield engine
        except DSSException as error:
            raise _refusal(script.source, error.args[-1]) from None


def run(engine: Engine, commands: Iterable[Command]) -> None:
    """Run vetted commands. An `InputError` names the origin of one that the engine refuses."""
    for command in commands:
        try:
            engine.Text.Command(command.text)
        except DSSException as error:
            raise _refusal(command.origin, error.args[-1]) from None


def say(engine: Engine, script: Script, texts: Iterable[str]) -> None:
    """Run commands of our own on the circuit of `script`."""
    run(engine, (Command(text, script.source) for text in texts))


def solves(engine: Engine, *texts: str) -> bool:
    """Run commands that end in a `solve`, and say whether it converged and its controls rest."""
    try:
        for text in texts:
            engine.Text.Command(text)
    except DSSException:
        return False
    return bool(engine.Solution.Converged())


def real(engine: Engine, key: str) -> float:
    """A numeric property of the active element. The engine writes NaN as dashes."""
    return float(engine.Properties.Value(key).replace("----", "nan"))


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a class active in turn, and give its name."""
    more = collection.First()
    while more:
        yield collection.Name()
        more = collection.Next()


def rehearse(script: Script) -> None:
    """Run `script` in another process first, so that it cannot crash this one.

    The engine is native code that trusts its input. Even a command that it refuses can leave an
    element half made, which crashes it at the next `clear`.

    Raises:
        InputError: the engine refuses a command, crashes or hangs.
    """
    commands = [*(Command(text, script.source) for text in preamble(script)), *script.commands]
    with _LOCK:
        answers = _rehearsal([command.text for command in commands])
    # Where Python cannot be started again, as in a frozen program, there is no rehearsal.
    if not answers or answers[-1] is True:
        return
    reached = max(answer for answer in answers if isinstance(answer, int))
    origin = commands[reached].origin if reached < len(commands) else script.source
    if isinstance(answers[-1], str):
        raise _refusal(origin, answers[-1])
    raise InputError(
        f"{origin}: OpenDSS crashes or hangs on this. Look for an array whose length differs from "
        "its element's phases, windings or conductors, or an element that lacks a bus or a wire."
    )


def _rehearsal(texts: list[str]) -> list[Any]:
    """The other process's answers. It is used again only if the script was safe."""
    answers: list[Any] = []
    with suppress(OSError):
        if _rehearser(os.getpid()).poll() is not None:
            _dismiss(_rehearser(os.getpid()))
        process = _rehearser(os.getpid())
        assert process.stdin is not None and process.stdout is not None
        watchdog = threading.Timer(REHEARSAL_SECONDS, process.kill)
        watchdog.start()
        try:
            print(json.dumps(texts), file=process.stdin, flush=True)
            for line in process.stdout:
                with suppress(ValueError):  # Python's start-up may have printed something.
                    answers.append(json.loads(line))
                if line == "true\n":
                    break
        finally:
            watchdog.cancel()
            if not answers or answers[-1] is not True:
                _dismiss(process)
    return answers


@cache
def _rehearser(parent: int) -> "subprocess.Popen[str]":
    """Kept between feeders, since starting outlasts most rehearsals. A fork gets its own."""
    python = "" if getattr(sys, "frozen", False) else sys.executable or ""
    paths = json.dumps([os.path.abspath(path) for path in sys.path])
    process = subprocess.Popen(
        [python, "-I", "-c", _REHEARSER, paths],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=tempfile.gettempdir(),
        text=True,
    )
    atexit.register(_dismiss, process, parent)
    return process


def _dismiss(process: "subprocess.Popen[str]", parent: int | None = None) -> None:
    if parent in (None, os.getpid()):
        _rehearser.cache_clear()
        with suppress(OSError), process:
            process.kill()


def _refusal(origin: str, complaint: object) -> InputError:
    message = " ".join(str(complaint).split())[:MAX_ENGINE_MESSAGE].rstrip(".")
    return InputError(f"{origin}: OpenDSS says: {message}. Correct the element that it names.")
