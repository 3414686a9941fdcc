"""The fit of the linear model's error, on errors of a known form."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from experiments.problems import random_problem, with_awkward_parts
from jaxwdar import Params, Problem
from jaxwdar.study.ac import model_error


def bendable(seed):
    problem = with_awkward_parts(random_problem(seed))
    zeros = np.zeros((problem.n_hours, problem.n_rows))
    return problem.replace(row_offset=zeros, row_sun=zeros, row_bend=zeros)


def at_samples(problem, hour, row):
    """Every sample of one hour, as points where one row binds."""
    same = np.ones(problem.n_samples, int)
    return model_error.Points(hour * same, row * same, problem.eta[:, hour], problem.load[:, hour])


@given(seed=st.integers(0, 1000))
def test_an_error_that_is_a_parabola_in_the_sun_is_taken_out(seed):
    problem = bendable(seed)
    terms = np.random.default_rng(seed).uniform(-0.02, 0.02, (3, *problem.row_sun.shape))
    points = at_samples(problem, 4, 1).joined(model_error.spanning_points(problem, Params()))
    error = sum(terms[k, points.hour] * points.eta[:, None] ** k for k in range(3))
    fitted = model_error.corrected(problem, points, error)
    np.testing.assert_allclose(model_error.offsets_at(fitted, points), error, atol=1e-6)


def test_the_fit_is_centred_on_firm_points_and_never_far_below_a_faint_one():
    problem = bendable(0)
    binding = at_samples(problem, 4, 1)._replace(eta=np.full(12, problem.eta[:, 4].max()))
    points = binding.joined(model_error.spanning_points(problem, Params()))
    error = np.zeros((len(points.hour), problem.n_rows))
    error[:3, 1] = 0.001, 0.003, -0.05

    def fitted(firm):
        better = model_error.corrected(problem, points, error, np.array(firm, int))
        return model_error.offsets_at(better, binding, own_row=True)

    np.testing.assert_allclose(fitted([0, 1]), 0.002)
    np.testing.assert_allclose(fitted([]), 0.003)


def test_a_row_is_lowered_only_where_it_is_too_cautious():
    problem = bendable(0)
    cuts = at_samples(problem, 4, 1).joined(at_samples(problem, 5, 1))
    understated = np.concatenate([np.linspace(-3, -2, 12), np.linspace(-0.9, -0.5, 12)])
    room = model_error.room_to_centre(problem, cuts, understated, np.ones(problem.n_rows))
    assert room[4, 1] == room.sum() == 2.5


def test_only_a_file_with_a_bend_has_the_later_version(tmp_path):
    bent = bendable(0)
    for version, problem in ((1, bent.replace(row_bend=None)), (2, bent)):
        problem.save(tmp_path / "problem.npz")
        with np.load(tmp_path / "problem.npz") as stored:
            assert stored["format_version"] == version
        assert Problem.load(tmp_path / "problem.npz").arrays().keys() == problem.arrays().keys()
