"""The command line. Each sub-command is a module with `register(commands)`."""

import argparse
import atexit
import gc
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from jax.errors import JaxRuntimeError

from jaxwdar import __version__
from jaxwdar.cli import assess, check, export, sweep, tune
from jaxwdar.cli import map as map_command
from jaxwdar.cli.closing import with_next_command
from jaxwdar.cli.console import BAD_INPUT, INTERRUPTED, say, speaking
from jaxwdar.errors import InputError

COMMANDS = (assess, map_command, check, sweep, tune, export)
# XLA has one exception for everything, and tells the kinds apart in its text.
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out of memory", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The usage of `assess` runs to a page, and would bury the message.
        raise InputError(f"{message}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    parser = _Parser(prog="jaxwdar", description="Solar hosting capacity under uncertainty.")
    parser.add_argument("--version", action="version", version=f"jaxwdar {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        command.register(commands)
    # On its way out, Python would search all that tracing has left for cycles.
    atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with speaking():
            args = parser.parse_args(words, argparse.Namespace(words=words))
            return args.run(args)
    except InputError as error:
        # Only `assess` takes every setting that a remedy may name.
        remedy = error.remedy if words[:1] == ["assess"] or "quick" not in error.remedy else {}
        say(with_next_command(f"error: {error}", words, remedy))
        return BAD_INPUT
    except (MemoryError, JaxRuntimeError) as error:
        if isinstance(error, JaxRuntimeError) and not _EXHAUSTED.search(str(error)):
            raise
        say(
            "error: the study does not fit in memory. Earlier results are as they were. Add "
            "--quick or fewer --zones, or use fewer hours, years or candidates."
        )
        return BAD_INPUT
    except KeyboardInterrupt:
        say("Interrupted. Earlier results are as they were; an assess resumes if run again.")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does; Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
