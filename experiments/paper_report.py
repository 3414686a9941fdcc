"""The counterparts of the paper's figures and tables, from whichever runs have finished."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.paper_runs import RUNS, Run, by_beta, by_epsilon, whole_grid
from experiments.records import Record, machine, percent_above, table
from jaxwdar.study.assessment import SYNTHETIC
from jaxwdar.study.case import Case

DAYS = ("8 Apr", "19 Jun")  # those of the paper's Fig. 3
COLOURS = {"wdar": "#0072b2", "robust": "#d55e00", "static": "#009e73", "passive": "#cc79a7"}
SERIES = {"beta": (by_beta, "β (ε = 0.01)"), "epsilon": (by_epsilon, "ε (β = 0.1)")}
FIGURES = {
    4: (["beta"], ["wdar"]),
    5: (["epsilon"], ["wdar"]),
    6: (["beta", "epsilon"], ["wdar", "robust"]),
    7: (["beta", "epsilon"], ["wdar", "static", "passive"]),
}
DPI = 110


def write(case: Case, found: Record, folder: Path) -> str:
    """Write the case's figures and its page of tables, and return the page."""
    figures, tables = {}, {}
    if case.name == "ieee37":
        figures = {3: _sun(case)} | {k: _comparison(found, *plan) for k, plan in FIGURES.items()}
        tables = {
            "Table II: risk levels": _results(found, by_beta("wdar")),
            "Table III: Wasserstein radii": _results(found, by_epsilon("wdar")),
            "Every pair of them": _results(found, whole_grid("wdar")),
            "Table IV: the two masters": _masters(found),
            "Table IV: the central model": _central(found),
            "Fig. 6 and 7: the other models": _results(
                found, [run for run in RUNS[case.name] if run.model != "wdar"]
            ),
            "Times": _times(found, RUNS[case.name]),
        }
    else:
        tables["Table V: the approaches"] = _results(found, RUNS[case.name])
        tables["Table VI: times"] = _times(found, RUNS[case.name])

    label = SYNTHETIC if case.synthetic else ""
    inputs = {k: v for k, v in found["inputs"].items() if k != "fingerprint"}
    page = [f"# {case.name}\n\n{machine()}. {label}\n", table("Inputs", [inputs])]
    page += [table(title, rows) for title, rows in tables.items() if rows]
    for number, figure in figures.items():
        figure.supxlabel(label, fontsize="small")
        figure.savefig(folder / f"fig{number}.png", dpi=DPI)
        page.append(f"![Fig. {number}](fig{number}.png)\n")
    text = "\n".join(page)
    (folder / f"{case.name}.md").write_text(text, encoding="utf-8")
    return text


def _solved(found: Record, run: Run) -> Record:
    record = found.get((Run("robust") if run.model == "robust" else run).name, {})
    return record if record.get("status") == "solved" else {}


def _results(found: Record, runs: list[Run]) -> list[Record]:
    rows = []
    for run in (run for run in runs if run.name in found):
        row = run._asdict() | {"status": found[run.name]["status"]}
        if own := _solved(found, run):
            energy = float(np.mean(own["test_energy_kwh"]))
            row |= {
                "capacity_kw": own["capacity_kw"],
                "test_mean_mwh": energy / 1e3,
                "test_median_mwh": float(np.median(own["test_energy_kwh"])) / 1e3,
                "violated_hours_%": 100 * own["violation_share"],
                "worst_violation_pu": own["worst_violation_pu"],
            }
            if run.model != "wdar" and (wdar := _solved(found, run._replace(model="wdar"))):
                proposed = float(np.mean(wdar["test_energy_kwh"]))
                row["wdar_capacity_gain_%"] = percent_above(wdar["capacity_kw"], own["capacity_kw"])
                row["wdar_energy_gain_%"] = percent_above(proposed, energy)
        rows.append(row)
    return rows


def _times(found: Record, runs: list[Run]) -> list[Record]:
    keys = ("start", "iterations", "compile_s", "run_s", "cpu_s")
    done = [run for run in runs if run.name in found]
    return [run._asdict() | {key: found[run.name][key] for key in keys} for run in done]


def _masters(found: Record) -> list[Record]:
    joint, rows = _solved(found, Run("joint")), []
    for master, model in (("joint", "joint"), ("separable", "wdar")):
        row = {"master": master} | found.get(f"{master} master", {})
        if own := _solved(found, Run(model)):
            row |= {key: own[key] for key in ("iterations", "run_s", "capacity_kw", "energy_kwh")}
            if joint and own is not joint:
                sizes = zip(own["capacities_kw"], joint["capacities_kw"], strict=True)
                row |= {
                    "capacity_above_%": percent_above(own["capacity_kw"], joint["capacity_kw"]),
                    "energy_above_%": percent_above(own["energy_kwh"], joint["energy_kwh"]),
                    "largest_unit_change_%": max(abs(percent_above(*pair) or 0) for pair in sizes),
                }
        rows.append(row)
    return rows


def _central(found: Record) -> list[Record]:
    return [
        row
        | {
            "separable_above_%": percent_above(
                row.get("separable_energy_kwh"), row.get("energy_kwh")
            )
        }
        for name, row in found.items()
        if name.startswith("central")
    ]


def _sun(case: Case) -> Figure:
    """The box and the forecast of the sun, over the year and on two days."""
    figure = Figure((9, 5.5), layout="constrained")
    panels = figure.subplot_mosaic([["year", "year"], list(DAYS)], sharey=True)
    eta, labels = case.problem.eta, case.hour_labels
    for name, axes in panels.items():
        hours = [t for t, label in enumerate(labels) if name in ("year", label[:-6].lstrip("0"))]
        shown, colour = eta[:, hours], COLOURS["wdar"]
        x = hours if name == "year" else [labels[t][-5:-3] for t in hours]
        axes.fill_between(x, shown.min(0), shown.max(0), color="0.85", lw=0, label="box")
        if name != "year":
            axes.plot(x, shown.T, ".", color="0.4", ms=3)
        axes.plot(x, shown.mean(0), color=colour, lw=0.3 if name == "year" else 2, label="forecast")
        axes.set(title=name, xlabel="hour", ylabel="output per installed kW")
    panels["year"].legend()
    return figure


def _comparison(found: Record, names: list[str], models: list[str]) -> Figure:
    """Capacities as bars, and the energies of the test years as box plots."""
    figure = Figure((9, 3.3 * len(names)), layout="constrained")
    width = 0.8 / len(models)
    for name, (left, right) in zip(
        names, figure.subplots(len(names), 2, squeeze=False), strict=True
    ):
        series, label = SERIES[name]
        for place, model in enumerate(models):
            for step, run in enumerate(series(model)):
                if not (own := _solved(found, run)):
                    continue
                x, colour = step + width * (place - (len(models) - 1) / 2), COLOURS[model]
                bar = left.bar(x, own["capacity_kw"] / 1e3, width, color=colour, label=model)
                left.bar_label(bar, fmt="%.2f", fontsize="x-small")
                right.boxplot(
                    np.divide(own["test_energy_kwh"], 1e6),
                    positions=[x],
                    widths=0.8 * width,
                    patch_artist=True,
                    boxprops={"facecolor": colour},
                    medianprops={"color": "black"},
                )
        ticks = [str(getattr(run, name)) for run in series("wdar")]
        for axes, quantity in ((left, "capacity, MW"), (right, "energy of a test year, GWh")):
            axes.set_xticks(range(len(ticks)), ticks)
            axes.set(xlabel=label, ylabel=quantity)
    handles, shown = figure.axes[0].get_legend_handles_labels()
    named = dict(zip(shown, handles, strict=True))
    if named:
        figure.legend(named.values(), named, loc="outside upper center", ncols=len(named))
    return figure
