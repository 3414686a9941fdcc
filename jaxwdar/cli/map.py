"""`jaxwdar map`."""

import argparse
import sys
from typing import Any

from tqdm import tqdm

from jaxwdar.cli.closing import deliver
from jaxwdar.cli.console import table
from jaxwdar.cli.flags import add_study_flags, quiet_cache, study_from
from jaxwdar.cli.progress import LOG_SECONDS, REDRAW_SECONDS
from jaxwdar.results.folder import ResultsFolder
from jaxwdar.study.settings import ASSESS_ONLY


def register(commands: Any) -> None:
    summary = "find how much PV or load each bus alone can take, and draw it on a map"
    parser = commands.add_parser("map", help=summary, description=summary)
    add_study_flags(parser, for_map=True)
    # A command line that was written for `assess` still runs, and a note says what was ignored.
    for action in parser._actions:
        if action.dest in ASSESS_ONLY:
            action.help = argparse.SUPPRESS
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    study = study_from(args)
    folder = ResultsFolder(study.out, study.input_paths)
    # OpenDSS and pandas take seconds to import, and other commands may need neither.
    from jaxwdar.results import map as results
    from jaxwdar.study.map.run import map as map_buses

    quiet_cache()
    seconds = REDRAW_SECONDS if sys.stderr.isatty() else LOG_SECONDS
    with tqdm(
        unit=" buses", file=sys.stderr, leave=False, mininterval=seconds, delay=seconds
    ) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        found = map_buses(study, progress=progress)
    sections = [
        ["Inputs and assumptions", *(f"  - {note}" for note in found.case.notes)],
        [
            f"{found.case.name}: mapped in {found.seconds:.1f} s",
            *(f"  {x}" for x in found.case.labels),
        ],
        table(results.spread_rows(found), left=2),
        table(results.limiting_rows(found)),
        [results.held_out_text(found), *results.map_answer(found)],
        [f"{results.headline(found)}."],
    ]
    deliver(found, folder, "\n\n".join("\n".join(lines) for lines in sections))
    return 0
