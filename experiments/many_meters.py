"""Time the reading of a year of synthetic half-hourly meters, and check its energy.

    python -m experiments.many_meters --meters 2000 --layout long

The file is written to a temporary folder, and read in a process of its own so that the peak memory
is the reader's.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

LAYOUTS = ("long", "ragged", "wide")
MISSING_SHARE = 0.001


def write_meters(path: Path, meters: int, layout: str) -> float:
    """Write the file, and return its mean total in kW.

    "ragged" is the long layout on a clock with daylight saving, with other rows missing for each
    meter. "wide" has all the digits of a float, which makes it about as large.
    """
    rng = np.random.default_rng(0)
    zone = "Australia/Sydney" if layout == "ragged" else None
    times = pd.date_range("2023-01-01", periods=17520, freq="30min", tz=zone)
    stamps = pa.array(times.strftime("%Y-%m-%d %H:%M"))
    kwh = rng.gamma(2, 0.12, (meters, len(times)))
    plain = pyarrow.csv.WriteOptions(quoting_style="none", include_header=False)
    with path.open("wb") as file:
        if layout == "wide":
            names = ["time", *(f"M{number:05d} (kWh)" for number in range(meters))]
            file.write(",".join(names).encode() + b"\n")
            pyarrow.csv.write_csv(pa.table([stamps, *kwh], names), file, plain)
        else:
            file.write(b"meter,time,kWh\n")
            for number, row in enumerate(kwh):
                name = pa.repeat(f"M{number:05d}", len(times))
                table = pa.table([name, stamps, row.round(3)], ["meter", "time", "kWh"])
                kept = rng.random(len(times)) >= MISSING_SHARE * (layout == "ragged")
                pyarrow.csv.write_csv(table.filter(kept), file, plain)
    return 2 * float(kwh.mean(axis=1).sum())


def read_meters(path: Path) -> str:
    """Read the file as `jaxwdar check` does, and say what that took."""
    from jaxwdar.series import SeriesSettings, describe

    start = time.perf_counter()
    load = describe(None, SeriesSettings(), load=path).load
    used = resource.getrusage(resource.RUSAGE_SELF)
    return (
        f"{len(load['meters'])} meters, {load['mean_total_kw']:.2f} kW: "
        f"{time.perf_counter() - start:.1f} s, {used.ru_utime + used.ru_stime:.1f} s of processor "
        f"with imports, {used.ru_maxrss / 2**20:.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=2000)
    parser.add_argument("--layout", choices=LAYOUTS, nargs="+", default=LAYOUTS)
    args = parser.parse_args()
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "meters.csv"
        for layout in args.layout:
            kw = pool.submit(write_meters, path, args.meters, layout).result()
            print(f"{layout}: wrote {path.stat().st_size / 1e6:,.0f} MB, {kw:.2f} kW")
            print(f"{layout}: read {pool.submit(read_meters, path).result()}", flush=True)


if __name__ == "__main__":
    main()
