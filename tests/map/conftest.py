import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxwdar

NOON_SUN = 0.6


@pytest.fixture(scope="session")
def snapshot(tmp_path_factory):
    """Map the text of a feeder at its own loads, in a week of noons that are all alike."""
    folder = tmp_path_factory.mktemp("snapshots")
    time = pd.date_range("2023-01-01", periods=7 * 24, freq="h")
    sun = pd.DataFrame({"time": time, "pv (fraction)": NOON_SUN * (time.hour == 12)})
    sun.to_csv(folder / "sun.csv", index=False)

    def mapped(text, **settings):
        (folder / "master.dss").write_text(text, encoding="utf-8")
        usual = {"pv": folder / "sun.csv", "load_noise": 0, "hours": "12", "regulators": "held"}
        return jaxwdar.map(folder / "master.dss", **usual | settings)

    return mapped


@pytest.fixture(scope="session")
def village(tmp_path_factory):
    """The example study file, with its uncertain sun and load."""
    folder = tmp_path_factory.mktemp("example") / "village"
    return shutil.copytree(Path(__file__).parents[2] / "data" / "example", folder) / "study.toml"


@pytest.fixture(scope="session")
def village_map(village):
    return jaxwdar.map(village)
