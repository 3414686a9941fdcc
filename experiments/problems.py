"""Small seeded problems on a random radial feeder.

A new shape compiles the solver again and new values do not, so tests keep the default sizes
wherever they can.
"""

import numpy as np

from jaxwdar import Problem

RISE = 0.06  # squared p.u. along a branch, when all units behind it export their typical size
MUTUAL = 0.3  # coupling between phases, against a phase's own impedance


def random_problem(seed=0, *, units=4, loads=4, voltages=5, hours=7, samples=12, size_kw=100.0):
    """A problem in which the voltage limits and the curtailment budgets bind.

    `size_kw` is the typical capacity: one number, or one for each unit. Each branch is as strong
    as the units behind it are large, so houses and plants can share a feeder.
    """
    rng = np.random.default_rng(seed)
    size = np.broadcast_to(size_kw, units) * rng.uniform(0.7, 1.3, units)
    behind = np.eye(voltages)  # [branch, node]; branch k feeds node k
    for node in range(1, voltages):
        behind[:, node] += behind[:, rng.integers(node)]
    at_unit = (voltages - 1 - np.arange(units)) % voltages
    at_load = (voltages - 1 - np.arange(loads)) % voltages
    nominal = (
        0.3
        * min(units / max(loads, 1), 1)
        * size[np.arange(loads) % units]
        * rng.uniform(0.5, 1.5, loads)
    )

    carried = behind[:, at_unit] @ size
    resistance = RISE * rng.uniform(0.6, 1.4, voltages) / np.where(carried, carried, size.max())
    impedance = resistance * (1 + 1j * rng.uniform(0.2, 0.6, voltages))
    phase = rng.integers(3, size=voltages)
    turn = phase[:, None] - phase[None]
    coupling = np.where(turn == 0, 1, MUTUAL * np.exp(2j * np.pi * turn / 3))
    shared = (behind.T * impedance[None]) @ behind * coupling

    clear = 0.95 * np.sin(np.pi * (np.arange(hours) + 1) / (hours + 1))
    weather = rng.uniform(0.7, 1, (samples, 1)) * rng.uniform(0.6, 1, (samples, hours))
    shape = rng.uniform(0.3, 0.8, (1, hours, loads))
    noise = 1 + 0.2 * rng.standard_normal((samples, hours, loads))
    return Problem(
        du_dp=shared.real[:, at_unit],
        du_dq=shared.imag[:, at_unit],
        du_dload=-shared.real[:, at_load],
        u0=np.ones(voltages),
        eta=clear[None] * weather,
        load=nominal[None, None] * shape * noise,
        load_nominal=nominal,
        unit_load=np.where(np.arange(units) < loads, np.arange(units), -1),
        g_min=0.1 * size,
        g_max=8 * size,
    )


def with_every_option(problem, seed=0):
    """The problem with two export limits, hourly offsets, durations and the inscribed polygon."""
    rng = np.random.default_rng(seed)
    groups = np.stack([np.ones(problem.n_units), np.arange(problem.n_units) % 2 == 0])
    per_kw = 0.1 / (0.18 * groups @ problem.g_max)
    rows = (problem.n_hours, 2 * problem.n_voltages + len(groups))
    return problem.replace(
        z0=np.full(len(groups), -0.1),
        dz_dp=per_kw[:, None] * groups,
        dz_dq=-0.2 * per_kw[:, None] * groups,
        dz_dload=-per_kw[:, None] * np.ones((1, problem.n_loads)),
        row_offset=rng.uniform(-0.005, 0.005, (rows[0], problem.n_samples, rows[1])),
        row_sun=rng.uniform(-0.01, 0.01, rows),
        duration=rng.uniform(0.5, 3, problem.n_hours),
        inscribed=True,
    )


def with_weak_row(problem, v_max, weaker):
    """The problem with a node next to the source, which holds it at the upper limit."""
    weak = {
        name: np.vstack([getattr(problem, name), getattr(problem, name)[:1] / weaker])
        for name in ("du_dp", "du_dq", "du_dload")
    }
    return problem.replace(**weak, u0=np.append(problem.u0, v_max**2))


def with_awkward_parts(problem):
    """The same shape with a dark hour, boxes of zero width, a shared load and a unit with none."""
    eta, load = problem.eta.copy(), problem.load.copy()
    eta[:, 0] = 0
    eta[:, 2] = eta[0, 2]
    load[:, 3] = load[0, 3]
    load[:, :, 3] = load[0, :, 3]
    return problem.replace(eta=eta, load=load, unit_load=np.array([0, 0, -1, 3]))
