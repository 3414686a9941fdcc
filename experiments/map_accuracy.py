"""Check the map under uncertain sun and load, with the taps held.

    python -m experiments.map_accuracy DATA [--hours 11-13] [--only NAME ...]

DATA is the folder of third-party files that field_studies.py describes. Each bus's `pv_kw` is set
beside that of a passive assessment of that bus alone. Then the map is made again with ε = 0, so
that the risk is a plain CVaR, and its caps and its held-out share are set beside the AC flow in
every hour and sample.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxwdar
from experiments.records import Record, percent_above, table
from jaxwdar import grid
from jaxwdar.study.map.schedule import cells

NO_CEILING_KW = 1e5
STEP = 0.03  # of a cap, for the slope of the risk


def cases(data: Path) -> dict[str, tuple[jaxwdar.Study, list[str]]]:
    feeders, pv, load = data / "feeders", data / "pv", data / "load"
    britain = {"pv": pv / "ninja_cambridge_uk_2000_2023", "load": load / "low_carbon_london"}
    america = {"pv": pv / "nsrdb_richland_wa_1998_2022", "load": load / "iowa240_2017"}
    return {
        "european-lv": (
            jaxwdar.load_study(feeders / "european_lv/Master.dss", source_pu=1.02, **britain),
            ["34", "100", "562", "906.2", "248.1"],
        ),
        "iowa240": (
            jaxwdar.load_study(feeders / "iowa240/Master.dss", regulators="held", **america),
            ["bus1010", "bus2030", "bus3140", "t_bus1003_l", "t_bus3083_l"],
        ),
    }


def beside_assess(study: jaxwdar.Study, bus: str, pv_kw: float) -> Record:
    alone = {"candidates": [f"bus.{bus}"], "max_kw": min(3 * pv_kw, NO_CEILING_KW)}
    kw = jaxwdar.assess(study, approach="passive", **alone).capacity_kw
    return {"pv_kw": pv_kw, "assess, kW": kw, "difference, %": percent_above(pv_kw, kw)}


def beside_every_flow(found: jaxwdar.CapacityMap, site: grid.Unit) -> Record:
    case, bus = found.case, found[site.name]
    flow, train, test = grid.PowerFlow(case.network), case.samples.train, case.samples.test
    cell = cells(case.samples.calendar)
    cap, tail = bus.caps_kw.ravel()[cell], round(case.study.beta * len(train.years))

    def excess(kw: np.ndarray, load: np.ndarray) -> np.ndarray:
        power = np.broadcast_to(kw, load.shape[:2]).reshape(1, -1)
        worst = flow.at_sites([site], power, 0, load.reshape(-1, load.shape[-1]), rough=True)
        high, low = worst.v_max**2 - case.study.v_max**2, case.study.v_min**2 - worst.v_min**2
        thermal = grid.RATING_SCALE * (worst.loading - 1)
        return np.max([high, low, thermal], axis=0).reshape(load.shape[:2])

    at, under = (
        np.sort(excess(f * cap, train.load), axis=0)[-tail:].mean(axis=0) for f in (1, 1 - STEP)
    )
    worst = pd.Series(at).groupby(cell).idxmax()
    error = 100 * STEP * at[worst] / (at - under)[worst]
    violated = excess(np.minimum(bus.flexible_kw * test.eta, cap), test.load) > 2e-4
    return {
        "caps, least error %": float(error.min()),
        "caps, most error %": float(error.max()),
        "flexible violated, %": 100 * bus.violation_shares["flexible"],
        "in AC, %": 100 * float(violated.mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--hours", help="hours of each day (default: all with sun)")
    parser.add_argument("--only", nargs="+", choices=list(cases(Path())))
    args = parser.parse_args()
    rows = []
    for name, (study, buses) in cases(args.data).items():
        if args.only and name not in args.only:
            continue
        study = study.replace(hours=args.hours)
        found, plain = (jaxwdar.map(study, buses=buses, epsilon=e) for e in (study.epsilon, 0))
        for site in plain.case.sites:
            row = {"feeder": name, "bus": site.name}
            row |= beside_assess(study, site.name, found[site.name].kw("pv"))
            rows.append(row | beside_every_flow(plain, site))
            print(rows[-1], flush=True)
    print(table("The map, beside assess and the AC flow in every hour", rows))


if __name__ == "__main__":
    main()
