"""The command line. Each sub-command is a module with `register(commands)`."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from jaxwdar.cli import assess, check, export, sweep, tune
from jaxwdar.cli.console import BAD_INPUT, INTERRUPTED, say, speaking
from jaxwdar.errors import InputError

COMMANDS = (assess, check, sweep, tune, export)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The usage of `assess` runs to a page, and would bury the message.
        raise InputError(f"{message}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    parser = _Parser(prog="jaxwdar", description="Solar hosting capacity under uncertainty.")
    parser.add_argument("--version", action="version", version=f"jaxwdar {version('jaxwdar')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        command.register(commands)
    try:
        with speaking():
            args = parser.parse_args(argv)
            return args.run(args)
    except InputError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except MemoryError:
        say("error: the study does not fit in memory. Use fewer hours, years or candidates.")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("Interrupted. Earlier results are as they were; an assess resumes if run again.")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does; Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
