"""A results folder with its report."""

import os
from pathlib import Path

from jaxwdar.results.files import repeat_command, write_results
from jaxwdar.results.folder import ResultsFolder
from jaxwdar.results.sweep import sweep_flags, write_sweep
from jaxwdar.results.tuning import tune_flags, write_tuning
from jaxwdar.study.assessment import Assessment, labels_of
from jaxwdar.study.map.capacities import CapacityMap
from jaxwdar.study.search.sweep import Sweep
from jaxwdar.study.search.tune import Tuning

Found = Assessment | CapacityMap | Sweep | Tuning


def save_results(found: Found, out: str | os.PathLike[str] | None = None) -> Path:
    """Write a results folder, with its report. An earlier one is replaced whole.

    Args:
        found: What `assess`, `map`, `sweep` or `tune` returned.
        out: The folder. By default the study's `out`, or else `results`.

    Returns:
        The folder's absolute path.

    Raises:
        InputError: The folder holds an input or a file that jaxwdar did not write, or cannot be
            written. Finished results are then kept beside it, and the message says where.
    """
    study = found.case.study
    folder = ResultsFolder(study.out if out is None else out, study.input_paths)
    save_in(folder, found)
    return folder.path


def save_in(folder: ResultsFolder, found: Found) -> None:
    # matplotlib is slow to import, and `check`, `--help` and bad input have no use for it.
    from jaxwdar.report import charts, pages, search_charts

    final, texts = folder.path, {}
    with folder.replacing() as draft:
        if isinstance(found, Assessment):
            write_results(found, draft, final)
            texts["report.html"] = pages.assessment_page(found, repeat_command(final, "assess"))
        elif isinstance(found, CapacityMap):
            from jaxwdar.report.map_page import map_page
            from jaxwdar.results.map import write_map

            write_map(found, draft, final)
            texts["report.html"] = map_page(found, repeat_command(final, "map"))
        else:
            if isinstance(found, Sweep):
                write_sweep(found, draft, final)
                page = pages.sweep_page(found, repeat_command(final, "sweep", sweep_flags(found)))
                name, plots = "sweep.svg", search_charts.curves(found)
            else:
                write_tuning(found, draft, final)
                page = pages.tuning_page(found, repeat_command(final, "tune", tune_flags(found)))
                name, plots = "history.svg", search_charts.history(found)
            texts = {"report.html": page, name: charts.sheet(plots, labels_of(found.case))}
        for name, text in texts.items():
            (draft / name).write_text(text, encoding="utf-8")
