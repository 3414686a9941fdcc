"""`jaxwdar export`."""

import argparse
from pathlib import Path
from typing import Any

from jaxwdar.cli.console import show
from jaxwdar.errors import InputError
from jaxwdar.results.export import FORECAST, hour_index, hour_script, stored_policy


def register(commands: Any) -> None:
    summary = "write an OpenDSS script of the feeder and its new units in one hour"
    parser = commands.add_parser("export", help=summary, description=summary)
    parser.add_argument("results", type=Path, metavar="RESULTS", help="a results folder")
    parser.add_argument("--hour", required=True, help='such as "21 Jun 12:00", or its index')
    parser.add_argument(
        "--year", default=FORECAST, help="a test or training year (default: the forecast)"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="a new file (default: print it)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    case, policy = stored_policy(args.results)
    script = hour_script(case, policy, hour_index(case, args.hour), args.year)
    if args.out is None:
        show(script)
        return 0
    try:
        with args.out.open("x", encoding="utf-8") as stream:
            stream.write(script)
    except OSError as error:
        raise InputError(f"{args.out}: {error.strerror}. Give --out a new file.") from None
    return 0
