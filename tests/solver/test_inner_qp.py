"""The two halves of the hourly step, against jaxopt's BoxOSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxopt import BoxOSQP
from scipy.optimize import nnls

from experiments.oracles.terms import polygon
from jaxwdar.solver import qp
from jaxwdar.solver.admm import inverter
from jaxwdar.solver.admm.cut_matrix import CutMatrix

TOLERANCE = 1e-9


@jax.jit
@jax.vmap
def nearest(weights, target, matrix, lower, upper):
    """`argmin ½ Σ weights·(x − target)²` with `matrix·x` in bounds; multipliers; success."""
    found, state = BoxOSQP(tol=TOLERANCE, maxiter=5000, eq_qp_solve="lu").run(
        params_obj=(jnp.diag(weights), -weights * target),
        params_eq=matrix,
        params_ineq=(lower, upper),
    )
    return found.primal[0], found.dual_eq, state.error <= TOLERANCE


def test_the_iterated_step_solves_the_qp():
    rng = np.random.default_rng(0)
    count, rows, size = 8, 9, 12
    matrix, constant = rng.standard_normal((count, rows, size)), -rng.random((count, rows))
    weights, target = rng.uniform(0.5, 5, (count, size)), rng.standard_normal((count, size))
    penalty = rng.uniform(0.2, 2, (count, rows))

    def iterate(matrix, constant, weights, target, penalty):
        factor = qp.factorise(matrix, constant, 1 / weights, penalty)
        start = (target, jnp.zeros(rows))
        return jax.lax.fori_loop(0, 2000, lambda _, c: qp.step(factor, target, c[1]), start)

    x, state = jax.jit(jax.vmap(iterate))(matrix, constant, weights, target, penalty)
    expected, multipliers, converged = nearest(
        weights, target, matrix, constant - np.inf, -constant
    )
    assert converged.all() and (multipliers > 1e-3).any() and (multipliers < 1e-9).any()
    np.testing.assert_allclose(x, expected, atol=1e-6)
    np.testing.assert_allclose(penalty * np.maximum(state, 0), multipliers, atol=1e-6)


@pytest.mark.parametrize("inscribed", [False, True])
@pytest.mark.parametrize("fixed", [False, True])
def test_the_projection_onto_the_inverters_cone(inscribed, fixed):
    rng = np.random.default_rng(1)
    count, weight = 200, 0.2
    points = rng.standard_normal((count, 3)) + np.array([0.5, 0, 0.5])
    output = np.clip(rng.uniform(-0.1, 1.1, count), 0, 1)
    cos, sin, reach = polygon(inscribed)
    facets = np.column_stack([cos, sin, np.full_like(cos, -reach)])
    matrix = np.array([[*facets, (1, 0, -top), (-1, 0, 0)] for top in output])
    weights = np.tile([1, 1, weight], (count, 1))
    lower, upper = np.full(matrix.shape[:2], -np.inf), np.zeros(matrix.shape[:2])
    lower[:, -2] = 0 if fixed else -np.inf
    expected, _, converged = nearest(weights, points, matrix, lower, upper)

    @jax.jit
    def project(points, output):
        room = inverter.reactive_room(output, inscribed)
        return jnp.stack(
            inverter.project(tuple(points.T), output, room, weight, inscribed, fixed), 1
        )

    found = np.asarray(project(points, output))
    assert converged.mean() > 0.8
    np.testing.assert_allclose(found[converged], expected[converged], atol=1e-5)
    # BoxOSQP stalls near the cone's apex. Projecting onto the polar cone is exact everywhere.
    root = np.sqrt(weights[0])
    for point, rows, nearest_point in zip(points, matrix, found, strict=True):
        normals = np.vstack([rows, -rows[-2] * fixed]).T / root[:, None]
        cut_off = normals @ nnls(normals, root * point)[0] / root
        np.testing.assert_allclose(nearest_point, point - cut_off, atol=1e-9)


@pytest.mark.parametrize("own_loads", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_cuts_multiply_like_their_matrix(seed, own_loads):
    rng = np.random.default_rng(seed)
    units, count, samples = rng.integers(1, 9, 3).tolist()
    shapes = (2 * units, units, 1, 1, 1)
    row, load, sun, price, weight = (rng.standard_normal((rows, count)) for rows in shapes)
    sample = rng.integers(samples + 1, size=(1, count))
    cuts = CutMatrix(row, sun, load if own_loads else None, price, weight, sample, samples)

    def written_out(k):
        factors = (1, sun[0, k], load[:, k])[: 2 + own_loads]
        setpoints = [side * factor for side in np.split(row[:, k], 2) for factor in factors]
        excess = weight[0, k] - (np.arange(samples) == sample[0, k])
        return np.concatenate([*setpoints, price[:, k], excess])

    matrix = np.array([written_out(k) for k in range(count)])
    y, x = (jnp.asarray(rng.standard_normal(size)) for size in matrix.shape)
    np.testing.assert_allclose(cuts.dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(cuts @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(y @ cuts, y @ matrix, atol=1e-12)
