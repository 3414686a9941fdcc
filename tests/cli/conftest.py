import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxwdar.cli import main


@pytest.fixture
def run(tmp_path, tmp_path_factory, monkeypatch, capsys):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    # JAX's devices are set once for a process, and other tests share this one.
    jax.devices()

    def not_json(word):
        raise AssertionError(f"{word} is not JSON")

    def command(*words, out="results"):
        code = main([str(word) for word in words])
        printed, stored = capsys.readouterr(), Path(out, "summary.json")
        summary = stored.exists() and json.loads(stored.read_text(), parse_constant=not_json)
        return SimpleNamespace(code=code, out=printed.out, err=printed.err, summary=summary)

    return command


@pytest.fixture
def arrays():
    """Two units on a line, in three hours and four samples."""
    rng = np.random.default_rng(0)
    rise = 1e-3 * np.array([[1.0, 1.0], [1.0, 2.0]])
    return {
        "du_dp": rise,
        "du_dq": rise / 2,
        "du_dload": -rise,
        "u0": np.ones(2),
        "eta": rng.uniform(0.3, 0.9, (4, 3)),
        "load": rng.uniform(2, 8, (4, 3, 2)),
        "load_nominal": np.full(2, 10.0),
        "unit_load": np.arange(2),
        "g_min": np.zeros(2),
        "g_max": np.array([60.0, 500.0]),
    }


@pytest.fixture
def problem(tmp_path, arrays):
    np.savez(tmp_path / "line.npz", **arrays)
    return "line.npz"


@pytest.fixture
def village(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "data" / "example", tmp_path / "village")
    return Path("village/study.toml")
