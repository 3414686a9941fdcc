"""Bad input is refused before any solving, with a message that names the place."""

import numpy as np
import pytest

from experiments.problems import random_problem, with_every_option
from jaxwdar import InputError, Options, Params, Problem, solve

PROBLEM = random_problem()


def changed(name, place, value):
    array = getattr(PROBLEM, name).astype(float)
    array[place] = value
    return {name: array}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mine.npz"


def test_a_file_keeps_every_array_and_the_polygon(path):
    problem = with_every_option(PROBLEM)
    problem.save(path)
    again = Problem.load(path)
    assert again.inscribed and again.arrays().keys() == problem.arrays().keys()
    for name, array in problem.arrays().items():
        np.testing.assert_array_equal(getattr(again, name), array)


@pytest.mark.parametrize("width", [np.float16, np.float32, np.longdouble, ">f8"])
def test_any_float_width_is_read(path, width):
    np.savez(path, **{name: array.astype(width) for name, array in PROBLEM.arrays().items()})
    problem = Problem.load(path)
    assert problem.eta.dtype == np.float64
    np.testing.assert_allclose(problem.eta, PROBLEM.eta, rtol=1e-3)
    np.testing.assert_array_equal(problem.unit_load, PROBLEM.unit_load)


def test_a_missing_file(path):
    with pytest.raises(InputError, match=r"mine\.npz.*no such file"):
        Problem.load(path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(path, share):
    PROBLEM.save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"mine\.npz.*truncated"):
        Problem.load(path)


@pytest.mark.parametrize("name", PROBLEM.arrays())
def test_a_missing_array(path, name):
    np.savez(path, **{key: array for key, array in PROBLEM.arrays().items() if key != name})
    with pytest.raises(InputError, match=rf"mine\.npz.*'{name}' is missing"):
        Problem.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"du_dq": PROBLEM.du_dq.T}, r"'du_dq' has shape \(4, 5\)"),
        ({"eta": PROBLEM.eta[0]}, "'eta' has shape"),
        ({"load": PROBLEM.load[:, 1:]}, "6 hours, but 'eta' has 7"),
        ({"eta": PROBLEM.eta[:0], "load": PROBLEM.load[:0]}, "no samples"),
        ({"eta": PROBLEM.eta.astype(object)}, "'eta' cannot be read"),
        ({"u0": PROBLEM.u0.astype(complex)}, "'u0' is not an array of real numbers"),
        ({"z0": np.zeros(1)}, "'dz_dp' is missing"),
        ({"format_version": 99}, "Upgrade"),
        ({"duration": np.zeros(7)}, r"duration\[0\] is 0"),
        (changed("load", (3, 2, 1), np.nan), r"load\[3, 2, 1\] is nan"),
        (changed("g_max", 1, np.inf), r"g_max\[1\] is inf"),
        (changed("eta", (0, 1), 850), r"eta\[0, 1\] is 850"),
        (changed("load_nominal", 2, 0), r"load_nominal\[2\] is 0"),
        (changed("load_nominal", 2, -5), r"load_nominal\[2\] is -5"),
        (changed("g_min", 3, 1e6), r"g_min\[3\].*g_max"),
        (changed("unit_load", 0, 4), r"unit_load\[0\] is 4"),
        (changed("unit_load", 0, 0.5), r"unit_load\[0\] is 0.5"),
    ],
)
def test_a_bad_array(path, change, message):
    np.savez(path, **PROBLEM.arrays() | change)
    with pytest.raises(InputError, match=rf"mine\.npz.*{message}"):
        Problem.load(path)


def test_solve_checks_a_problem_that_came_from_no_file():
    with pytest.raises(InputError, match=r"u0\[1\] is nan"):
        solve(PROBLEM.replace(**changed("u0", 1, np.nan)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("beta", 0),
        ("beta", 1.01),
        ("beta", np.nan),
        ("beta", [0.1, 0.2]),
        ("beta_curtailment", 0),
        ("epsilon", -1e-9),
        ("epsilon", np.inf),
        ("gamma", 10),
        ("v_min", 1.05),
        ("approach", "best"),
        ("norm", "l3"),
        ("master", "both"),
    ],
)
def test_a_bad_parameter(name, value):
    with pytest.raises(InputError, match=f"^{name} is"):
        solve(PROBLEM, Params(**{name: value}))


@pytest.mark.parametrize("name", ["tolerance", "max_iterations", "cuts", "devices"])
def test_a_bad_option(name):
    with pytest.raises(InputError, match=f"^{name} is"):
        Options(**{name: 0})


def test_a_problem_too_large_for_memory():
    # The inputs are small; the hourly matrices would take terabytes.
    huge = random_problem(units=5000, loads=1, voltages=1, hours=30_000, samples=1)
    with pytest.raises(InputError, match=r"needs about .* GB .* 5000 units, 30000 hours"):
        solve(huge)
