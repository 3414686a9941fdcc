"""`solve` against the explicit program, at the default settings."""

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import stress
from experiments.oracles.compare import ENERGY, misses
from experiments.oracles.explicit import evaluate, exact
from experiments.problems import random_problem, with_awkward_parts, with_every_option
from jaxwdar import InputError, Options, Params, solve
from jaxwdar.model.audit import audit
from jaxwdar.model.params import APPROACHES
from jaxwdar.solver import settings as constants
from jaxwdar.solver.binding import operating_points, unit_prices
from jaxwdar.solver.coarse import head_start
from jaxwdar.solver.ending.amending import amended, eased
from jaxwdar.study.limits.shadow_prices import find_reliefs
from jaxwdar.study.prepare import prepare
from jaxwdar.study.settings import Study

pytestmark = pytest.mark.usefixtures("unoptimised", "as_if_large")


def check(problem, params):
    solution = solve(problem, params)
    assert solution.status == "solved"
    assert misses(solution, problem, params) == []
    return solution


@pytest.mark.parametrize("approach", APPROACHES)
def test_each_approach(approach):
    check(random_problem(0), Params(approach=approach))
    check(with_awkward_parts(random_problem(1)), Params(approach=approach))


def test_a_passive_unit_among_many_loads():
    """While λ is small the adversary moves every load, and those cuts must not keep it small."""
    problem = random_problem(1, units=1, loads=150, voltages=2, hours=3, samples=20)
    check(problem.replace(load=problem.load * 3), Params(approach="passive", v_min=0.8))


def test_the_policy_is_feasible_by_the_explicit_program_and_both_risks_bind(problem, solution):
    energy, hours, budgets = evaluate(problem, Params(), solution.policy)
    assert solution.energy == pytest.approx(energy, rel=1e-4)
    assert hours.max() == pytest.approx(0, abs=2e-4)
    shares = budgets / (problem.eta.mean(0).sum() * np.asarray(solution.capacity))
    assert shares.max() == pytest.approx(0, abs=5e-4)


@pytest.mark.parametrize(
    "change",
    [{"epsilon": 0}, {"epsilon": 1}, {"beta": 0.01}, {"beta": 1}, {"gamma": 0}, {"gamma": 0.02}],
    ids=str,
)
def test_extreme_parameters(change):
    check(random_problem(2), Params(**change))


def test_with_no_budget_nothing_is_curtailed(problem):
    policy = check(problem, Params(gamma=0)).policy
    for response in (policy.p_cur0, policy.alpha_p_g, policy.alpha_p_d):
        assert np.abs(response).max() < 1e-9


@pytest.mark.parametrize("size_kw", [2, 5000, (2, 5000, 2, 300)], ids=str)
def test_houses_and_plants(size_kw):
    check(random_problem(3, size_kw=size_kw), Params())


def test_bounds_that_are_far_away_or_equal():
    problem = random_problem(4)
    fixed = np.array([True, False, False, False])
    g_min, g_max = np.where(fixed, 50.0, 0), np.where(fixed, 50, 1000 * problem.g_max)
    assert check(problem.replace(g_min=g_min, g_max=g_max), Params()).capacity[0] == 50


def test_where_nothing_binds_every_unit_is_largest_and_idle(problem):
    solution = solve(problem.replace(g_max=2 * problem.g_min))
    np.testing.assert_allclose(solution.capacity, 2 * problem.g_min, rtol=1e-6)
    for response in (solution.policy.p_cur0, solution.policy.q0):
        assert np.abs(response).max() < 1e-3 * problem.g_min.min()


def test_further_limits_offsets_durations_and_a_separate_curtailment_risk(problem):
    problem = with_every_option(problem)
    energies = [check(problem, Params(beta_curtailment=level)).energy for level in (0.02, 0.9)]
    assert energies[1] > (1 + 2 * ENERGY) * energies[0]


def test_the_joint_master(problem, solution):
    assert check(problem, Params(master="joint")).energy < (1 + ENERGY) * solution.energy
    check(with_awkward_parts(problem), Params(master="joint", epsilon=0.05, beta=0.4))


def test_the_euclidean_norm(problem, solution):
    # Its ball holds the l1 ball of the same radius.
    assert check(problem, Params(norm="l2")).energy < (1 - ENERGY) * solution.energy


@pytest.mark.slow
def test_the_euclidean_norm_with_the_joint_master(problem):
    check(with_awkward_parts(problem), Params(norm="l2", master="joint", beta=0.3))


def test_a_feeder_with_no_loads_whose_rows_may_bend():
    problem = random_problem(units=1, loads=0)
    solution = solve(problem.replace(row_bend=np.zeros((problem.n_hours, problem.n_rows))))
    assert solution.status == "solved"
    assert float(solution.energy) == pytest.approx(exact(problem, Params()).energy, rel=ENERGY)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("beta", (0.01, 0.1, 0.4, 1)),
        ("gamma", (0, 0.02, 0.1, 0.5)),
        ("epsilon", (1, 0.1, 0.01, 0)),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_energy_never_falls_as_a_limit_is_relaxed(name, values, seed):
    problem = random_problem(seed)
    energies = np.array([solve(problem, Params(**{name: value})).energy for value in values])
    assert (np.diff(energies) > -ENERGY * energies[1:]).all()
    assert energies[-1] > energies[0]


@pytest.fixture
def head_starts(monkeypatch):
    """Lets a few hours stand for the seven, and lists the states that they hand on."""
    for name in ("COARSE_FROM", "QUICK_EXTREMES", "QUICK_LOAD_STRATA"):
        monkeypatch.setattr(constants, name, 1)
    found, real = [], head_start.head_start
    monkeypatch.setattr(head_start, "head_start", lambda *a: found.append(real(*a)) or found[-1])
    return found


OTHER_MODELS = [{"approach": name} for name in APPROACHES if name != "wdar"] + [{"norm": "l2"}]


@pytest.mark.parametrize(
    "choice", [{}, *(pytest.param(each, marks=pytest.mark.slow) for each in OTHER_MODELS)], ids=str
)
def test_a_head_start_on_a_few_hours_leads_to_the_optimum(head_starts, choice):
    solution = check(with_awkward_parts(random_problem(1)), Params(**choice))
    (first,) = head_starts
    assert first.z.yearly.capacity.sum() == pytest.approx(float(solution.total_capacity), rel=0.2)


def test_hours_with_no_solution_give_no_head_start(head_starts, problem):
    assert solve(problem.replace(g_min=problem.g_max)).status == "infeasible"
    assert head_starts == [None]


@pytest.mark.slow
def test_a_tiny_unit_that_should_take_over_from_its_neighbour():
    """It gains next to nothing for each kW, so the solve lingers, and goes on in 64 bits."""
    solution = check(*stress.draw("wdar", 32))
    wide = solution.state.cut_penalty.dtype == np.float64
    assert wide == (solution.iterations > constants.WIDEN_FROM)


def test_a_warm_start_reaches_the_same_optimum(problem, solution):
    params = Params(beta=0.2, gamma=0.12)
    assert misses(solve(problem, params, warm=solution), problem, params) == []


def test_a_warm_start_whose_idle_hours_hold_a_stale_multiplier(problem):
    """At ε = 0 the multiplier λ of the radius is free, so it may be left at any value."""
    small = problem.replace(g_max=2 * problem.g_min)
    first = solve(small, Params(epsilon=0))
    stale = eqx.tree_at(lambda s: s.state.z.risk.x, first, first.state.z.risk.x.at[:, 0].set(2.0))
    found = solve(small, warm=stale, options=Options(max_iterations=2000))
    assert found.status == "solved" and misses(found, small, Params()) == []


def test_a_warm_start_at_the_optimum_stays_there(problem, solution):
    again = solve(problem, warm=solution, options=Options(continued=True))
    assert again.status == "solved" and again.iterations < solution.iterations / 3
    visited = np.asarray(again.history.capacity_kw)
    np.testing.assert_allclose(visited[~np.isnan(visited)], solution.total_capacity, rtol=1e-3)


def test_a_solution_survives_lower_rows_only_if_it_is_still_the_optimum(problem, solution):
    zeros = np.zeros((problem.n_hours, problem.n_rows))
    cuts = operating_points(problem, Params(), solution)
    slack, binding = zeros + 0.01, zeros.copy()
    slack[cuts.hour, cuts.row], binding[cuts.hour, cuts.row] = 0, 0.01
    lower = problem.replace(row_offset=-slack)
    still = eased(lower, Params(), solution, slack)
    assert float(still.energy) == pytest.approx(exact(lower, Params()).energy, rel=ENERGY)
    fresh = audit(lower, Params(), solution.policy).network_by_hour
    np.testing.assert_allclose(still.audit.network_by_hour, fresh, atol=1e-6)
    assert eased(problem.replace(row_offset=-binding), Params(), solution, binding) is None


def test_a_slightly_stricter_hour_is_curtailed_to_the_new_optimum(problem, solution):
    # A solve may use up all of its own gap, so this one is given room to be amended in.
    solution = eqx.tree_at(lambda s: s.audit.tolerance, solution, 4.0)
    shift = np.zeros((problem.n_hours, problem.n_rows))
    shift[hour := int(solution.audit.network_by_hour.argmax())] = 1e-3
    stricter = problem.replace(row_offset=shift)
    assert not audit(stricter, Params(), solution.policy, tolerance=4).passed
    found = amended(stricter, Params(), solution, shift)
    assert audit(stricter, Params(), found.policy, found.energy, tolerance=4).passed
    best = exact(stricter, Params()).energy
    assert float(found.energy) == pytest.approx(best, rel=4 * ENERGY) and found.energy_bound >= best
    changed = np.asarray(found.policy.p_cur0 != solution.policy.p_cur0).any(axis=1)
    assert np.flatnonzero(changed).tolist() == [hour]
    assert amended(problem.replace(row_offset=30 * shift), Params(), solution, 30 * shift) is None


def test_the_multipliers_price_budgets_and_ceilings(problem, solution):
    sizes = np.asarray(solution.capacity)
    held = sizes == sizes.max()
    problem = problem.replace(g_max=np.where(held, sizes / 2, problem.g_max))
    prices = unit_prices(problem, Params(), solve(problem))
    by_gamma = [exact(problem, Params(gamma=0.1 + step)).energy for step in (1e-3, -1e-3)]
    assert prices.gamma.sum() == pytest.approx((by_gamma[0] - by_gamma[1]) / 2e-3, rel=0.03)
    by_size = [
        exact(problem.replace(g_max=problem.g_max + step * held), Params()).energy
        for step in (0.5, -0.5)
    ]
    assert prices.size[held][0] == pytest.approx(by_size[0] - by_size[1], rel=0.03)


def test_the_worth_in_kw_follows_from_the_multipliers_beside_an_idle_unit(problem):
    small = np.arange(problem.n_units) == 0
    problem = problem.replace(
        du_dp=problem.du_dp * ~small[None],
        du_dq=problem.du_dq * ~small[None],
        g_max=np.where(small, 100.0, 10 * problem.g_max),
    )
    case = prepare(Study(problem))
    reliefs = find_reliefs(case, Params(), solve(problem), None)
    (ceiling,) = [relief for relief in reliefs if relief.kind == "ceiling"]
    assert ceiling.capacity_kw == pytest.approx(ceiling.step, rel=0.02)
    stated = sum(relief.capacity_kw for relief in reliefs if relief.kind == "v_max")
    sizes = [exact(problem, Params(v_max=1.05 + step)).capacity.sum() for step in (2e-3, -2e-3)]
    assert stated == pytest.approx((sizes[0] - sizes[1]) * 0.01 / 4e-3, rel=0.05)


def test_bent_rows_lie_between_their_chords_and_their_tangents(problem):
    low, high = problem.eta.min(0)[:, None], problem.eta.max(0)[:, None]
    bend = np.full((problem.n_hours, problem.n_rows), -0.2)

    def line(a, b):
        """The chord from `a` to `b` of `bend · (η − low) (η − high)`, which is a hump."""
        slope = bend * (a + b - low - high)
        return problem.replace(row_offset=bend * (low * high - a * b), row_sun=slope)

    bent = line(0, 0).replace(row_bend=bend)
    solution, middle = solve(bent), (low + high) / 2
    chord, tangent = (exact(line(*ends), Params()).energy for ends in ((low, high), (middle,) * 2))
    assert solution.status == "solved"
    assert tangent * (1 + ENERGY) < solution.energy < chord * (1 + ENERGY)
    # The chords' optimum ignores the hump, and the audit sees that.
    flat = solve(problem).policy
    assert not audit(bent, Params(), flat).passed
    with pytest.raises(InputError, match="needs the norm l1"):
        solve(bent, Params(norm="l2"))


def test_a_tighter_tolerance_is_met(problem):
    tight = solve(problem, options=Options(tolerance=0.1))
    assert tight.status == "solved"
    assert tight.audit.network <= 2e-5 and tight.audit.budget <= 5e-5
    assert tight.energy == pytest.approx(float(tight.energy_bound), rel=0.1 * ENERGY)
