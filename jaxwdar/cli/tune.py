"""`jaxwdar tune`."""

import argparse
import dataclasses
from typing import Any

import jax

from jaxwdar.cli.closing import deliver, out_of_sample_lines, with_next_command
from jaxwdar.cli.console import EXIT_CODES, say, table
from jaxwdar.cli.flags import add_device_flags, add_study_flags, start_devices, study_from
from jaxwdar.cli.progress import ProgressBar
from jaxwdar.errors import InputError
from jaxwdar.results.folder import ResultsFolder
from jaxwdar.results.tuning import history_rows, verdict
from jaxwdar.study.assessment import labels_of
from jaxwdar.study.search.goal import DEFAULT_VIOLATIONS, Goal
from jaxwdar.study.search.points import walk_notes
from jaxwdar.study.search.tune import Tuning, tune

NUMBERS = {
    "max_violations": "largest share of the hours with a violation (default, with no other "
    f"target: {DEFAULT_VIOLATIONS})",
    "max_depth": "deepest violation of a voltage limit, p.u.",
    "max_overload": "largest overload, in percent of the rating",
    "capacity_kw": "instead: find the value of one parameter that reaches this capacity",
    "validation_share": f"of the training years, to set aside (default: {Goal.validation_share})",
}


def register(commands: Any) -> None:
    summary = "choose the risk parameters by gradient, for a target on violations or capacity"
    parser = commands.add_parser("tune", help=summary, description=summary)
    group = parser.add_argument_group("the target and the search")
    for name, text in NUMBERS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=text)
    group.add_argument("--vary", metavar="NAME,...", help="what to tune (default: epsilon,beta)")
    group.add_argument(
        "--bounds", metavar="NAME=LOW:HIGH", action="append", help="of one parameter; repeatable"
    )
    group.add_argument(
        "--steps", type=int, metavar="N", help=f"the most points to try (default: {Goal.steps})"
    )
    add_study_flags(parser, without=("quick", "checkpoint", "sensitivities"))
    add_device_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    given = {spec.name: getattr(args, spec.name) for spec in dataclasses.fields(Goal)}
    given["bounds"] = dict(_bound(item) for word in args.bounds or () for item in word.split(","))
    goal = {name: value for name, value in given.items() if value is not None}
    study = study_from(args)
    folder = ResultsFolder(study.out, study.input_paths)
    devices = start_devices(args)
    speaks = jax.process_index() == 0
    with ProgressBar(shown=speaks) as bar:
        found = tune(study, devices=devices, progress=bar, **goal)
    if speaks:
        deliver(found, folder, _closing_text(found))
        if not found.met:
            remedy = found.history[-1].remedy if found.best is None else {}
            say(with_next_command(verdict(found)[0], args.words, remedy))
    return EXIT_CODES[found.status]


def _bound(item: str) -> tuple[str, tuple[float, float]]:
    try:
        name, ends = item.split("=")
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise InputError(f"bounds has {item!r}: give NAME=LOW:HIGH, as in beta=0.01:0.2.") from None
    return name, (low, high)


def _closing_text(found: Tuning) -> str:
    notes = [*labels_of(found.case), *found.notes, *walk_notes(found.case, found.history)]
    lines = [f"{found.case.name}: tuning {', '.join(found.goal.vary)}"]
    lines += [*(f"  {note}" for note in notes), "", *table(history_rows(found), left=0)]
    if found.met and found.chosen is not None and found.chosen.test is not None:
        lines += ["", *out_of_sample_lines(found.chosen)]
    return "\n".join([*lines, "", *verdict(found)])
