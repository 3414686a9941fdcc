"""`jaxwdar sweep`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxwdar.cli.closing import deliver, with_next_command
from jaxwdar.cli.console import EXIT_CODES, say, table
from jaxwdar.cli.flags import add_device_flags, add_study_flags, start_devices, study_settings
from jaxwdar.cli.progress import ProgressBar
from jaxwdar.errors import InputError
from jaxwdar.results.folder import ResultsFolder
from jaxwdar.results.sweep import sweep_answer, sweep_rows
from jaxwdar.study.assessment import labels_of
from jaxwdar.study.search.points import values_text, walk_notes
from jaxwdar.study.search.sweep import MOST_POINTS, SWEPT, Sweep, sweep
from jaxwdar.study.study_file import load_study

SPACINGS: dict[str, Any] = {"linear": np.linspace, "log": np.geomspace}
DIGITS = 10  # of a value in a range, so that 0:0.3:4 holds 0.1 itself


def register(commands: Any) -> None:
    summary = "solve at several values of the parameters, and plot the curves"
    parser = commands.add_parser("sweep", help=summary, description=summary)
    group = parser.add_argument_group(
        "what to sweep", "VALUES is a list (0.01,0.05,0.1) or a range FIRST:LAST:COUNT[:log]"
    )
    for name in SWEPT:
        metavar = "NAME,..." if name == "approach" else "VALUES"
        group.add_argument(
            f"--{name.replace('_', '-')}", metavar=metavar, nargs="+", action="extend"
        )
    group.add_argument(
        "--paired", action="store_true", help="read the lists side by side, not as a grid"
    )
    add_study_flags(parser, without=(*SWEPT, "quick", "checkpoint"))
    add_device_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    lists = {name: read_values(name, words) for name in SWEPT if (words := getattr(args, name))}
    firsts = {name: values[0] for name, values in lists.items()}
    study = load_study(args.source, **study_settings(args), **firsts)
    folder = ResultsFolder(study.out, study.input_paths)
    devices = start_devices(args)
    speaks = jax.process_index() == 0
    with ProgressBar(shown=speaks) as bar:
        found = sweep(study, paired=args.paired, devices=devices, progress=bar, **lists)
    if speaks:
        deliver(found, folder, _closing_text(found))
        if found.status == "infeasible":
            first = found.points[0]
            message = f"At {values_text(first, tuple(found.values))}: {first.message}"
            say(with_next_command(message, args.words, first.remedy))
    return EXIT_CODES[found.status]


def read_values(name: str, words: list[str]) -> list[Any]:
    """The values of lists and ranges, as they stand on the command line."""
    items = [item.strip() for word in words for item in word.split(",")]
    if name == "approach":
        return items
    return [value for item in items for value in _numbers(name, item)]


def _numbers(name: str, item: str) -> list[float]:
    try:
        if ":" not in item:
            return [float(item)]
        first, last, count, *rest = item.split(":")
        (spacing,) = rest or ["linear"]
        if 2 <= int(count) <= MOST_POINTS:
            with np.errstate(invalid="raise"):
                values = SPACINGS[spacing](float(first), float(last), int(count))
            return [float(f"{value:.{DIGITS}g}") for value in values]
    except (ValueError, KeyError, FloatingPointError):
        pass
    raise InputError(
        f"{name} has {item!r}: give numbers, as in 0.01,0.05, or a range of 2 to {MOST_POINTS:,} "
        "values, as in 0:0.1:5 or, above zero, 0.001:0.1:5:log."
    )


def _closing_text(found: Sweep) -> str:
    notes = [*labels_of(found.case), *walk_notes(found.case, found.points)]
    lines = [f"{found.case.name}: a sweep of {', '.join(found.values)}"]
    lines += [f"  {note}" for note in notes]
    return "\n".join([*lines, "", *table(sweep_rows(found), left=0), "", *sweep_answer(found)])
