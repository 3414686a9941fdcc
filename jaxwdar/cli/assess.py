"""`jaxwdar assess`."""

import argparse
from typing import Any

import jax

from jaxwdar.cli.closing import closing_text, deliver, with_next_command
from jaxwdar.cli.console import EXIT_CODES, say
from jaxwdar.cli.flags import add_device_flags, add_study_flags, start_devices, study_from
from jaxwdar.cli.progress import ProgressBar
from jaxwdar.results.folder import ResultsFolder
from jaxwdar.study.assess import assess


def register(commands: Any) -> None:
    summary = "find the hosting capacity, test it, and write a results folder"
    parser = commands.add_parser("assess", help=summary, description=summary)
    add_study_flags(parser)
    add_device_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    study = study_from(args)
    folder = ResultsFolder(study.out, study.input_paths)
    devices = start_devices(args)
    speaks = jax.process_index() == 0
    checkpoint = folder.checkpoint() if study.checkpoint else None
    with ProgressBar(shown=speaks) as bar:
        assessment = assess(study, devices=devices, progress=bar, checkpoint=checkpoint)
    if speaks:
        deliver(assessment, folder, closing_text(assessment))
        if assessment.message:
            say(with_next_command(assessment.message, args.words, assessment.remedy))
    return EXIT_CODES[assessment.status]
