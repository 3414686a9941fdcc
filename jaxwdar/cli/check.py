"""`jaxwdar check`."""

import argparse
from typing import Any

from jaxwdar.cli.console import say, show
from jaxwdar.cli.flags import add_study_flags, study_from
from jaxwdar.study.check import check
from jaxwdar.study.wording import amount, counted
from jaxwdar.study.writing import json_text
from jaxwdar.text import listed

CANDIDATES_SHOWN = 10


def register(commands: Any) -> None:
    summary = "read the inputs and say what was understood; nothing is solved or written"
    parser = commands.add_parser("check", help=summary, description=summary)
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    add_study_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    found = check(study_from(args))
    show(json_text(found).rstrip() if args.json else "\n".join(_lines(found)))
    for warning in found["warnings"]:
        say(f"warning: {warning}")
    return 0


def _lines(found: dict[str, Any]) -> list[str]:
    lines = [found["source"]]
    if feeder := found.get("feeder"):
        lines.append(
            f"Feeder: {feeder['buses']:,} energised buses, {counted(feeder['nodes'], 'node')}, "
            f"{counted(feeder['loads'], 'load')} of {amount(feeder['load_kw'])} kW in all; the "
            f"source is {feeder['source_bus']}, at {feeder['source_pu']:g} p.u."
        )
    units = [
        f"{unit['name']} ({unit['min_kw']:g} to {unit['max_kw']:,.6g} kW)"
        for unit in found["candidates"]
    ]
    lines.append(f"Candidates: {len(units):,}: {listed(units, CANDIDATES_SHOWN)}")
    for when, figures in found.get("without_pv", {}).items():
        lines.append(f"Without PV, {when.replace('_', ' ')}: {_extremes(figures)}")
    for key in ("solar", "load", "samples"):
        if details := found.get(key):
            lines.append(f"{key.capitalize()}: {details['summary']}")
            lines += [
                f"  {name.replace('_', ' ')}: {_detail(value)}"
                for name, value in details.items()
                if name != "summary" and value not in (None, "", [], {})
            ]
    size = dict(found["problem"])
    memory = size.pop("memory_bytes", None)
    counts = ", ".join(counted(count, name[:-1]) for name, count in size.items() if count)
    lines.append(
        f"Problem: {counts}" + (f"; about {memory / 1e9:.1f} GB to solve" if memory else "")
    )
    return [*lines, "Assumptions:", *(f"  - {note}" for note in found["notes"])]


def _detail(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}: {item}" for key, item in value.items()]
    if isinstance(value, list):
        return listed([_detail(item) for item in value])
    return f"{value:g}" if isinstance(value, float) else str(value)


def _extremes(figures: dict[str, Any]) -> str:
    if "lowest_pu" not in figures:
        return "the AC power flow does not converge"
    text = "{lowest_pu:.4f} p.u. at {lowest_at} to {highest_pu:.4f} p.u. at {highest_at}"
    if "most_loaded" in figures:
        text += "; {most_loaded} is the most loaded, at {highest_loading:.0%} of its rating"
    return text.format(**figures)
