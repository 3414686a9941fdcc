"""Thermal and export rows, their screening, and the batched flow that checks them."""

from types import SimpleNamespace

import numpy as np
import pytest
from grid.circuits import LOAD, RESISTIVE, SOURCE, B, opendss
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from jaxwdar.errors import InputError
from jaxwdar.grid import (
    RATING_SCALE,
    PowerFlow,
    Ranges,
    limit_rows,
    linearise,
    operating_script,
    place_units,
    read_feeder,
    screen_voltages,
    without_losses,
)
from jaxwdar.grid.polygons import SAME_LOADING
from jaxwdar.grid.screening import BETWEEN_VOLTAGE, SAME_VOLTAGE

seeds = st.integers(0, 2**32 - 1)


def rows_at(limits, p, q, load):
    return limits.z0 + p @ limits.dz_dp.T + q @ limits.dz_dq.T + load @ limits.dz_dload.T


def rows_for(feeder, g_max, **options):
    network, load = place_units(feeder), feeder.load_kw
    ranges = Ranges(np.full(len(network.units), g_max), 1.0, 0 * load, load)
    return network, limit_rows(linearise(network, load), ranges, **options)


@pytest.fixture(scope="module")
def study(mixed):
    network, load = place_units(mixed), mixed.load_kw
    g_max = 8 * mixed.load_nominal[network.unit_load]
    ranges = Ranges(g_max, 0.9, np.minimum(load, 0), np.maximum(load, 0))
    linear = linearise(network, load)
    limits = limit_rows(linear, ranges, export_kw=500)
    flow = PowerFlow(network, limits)
    return SimpleNamespace(linear=linear, ranges=ranges, limits=limits, flow=flow, load=load)


def draw(ranges, seed, count=32):
    random = np.random.default_rng(seed)
    n = len(ranges.g_max)
    kva = ranges.g_max * random.random((count, n)) * random.random((count, 1))
    angle = random.uniform(-np.pi / 2, np.pi / 2, (count, n))
    load = random.uniform(ranges.load_min, ranges.load_max, (count, len(ranges.load_min)))
    return np.minimum(kva * np.cos(angle), ranges.eta_max * ranges.g_max), kva * np.sin(angle), load


@given(seed=seeds)
def test_screening_hides_no_overload(study, seed):
    p, q, load = draw(study.ranges, seed)
    volts = node_volts_at(study.linear, p, q, load)
    worst = abs(study.linear.network.feeder.loading @ volts).max(axis=0)
    by_rows = 1 + rows_at(study.limits, p, q, load)[:, :-1].max(axis=1) / RATING_SCALE
    assert (by_rows <= worst / 0.98).all()
    assert (by_rows >= worst * (1 - 2 * SAME_LOADING))[worst > 1].all()


@given(seed=seeds)
def test_screening_hides_no_voltage_violation(study, seed):
    p, q, load = draw(study.ranges, seed)
    linear, keep = study.linear, screen_voltages(study.linear, study.ranges, 0.95, 1.05)
    u = linear.u0 + p @ linear.du_dp.T + q @ linear.du_dq.T + load @ linear.du_dload.T
    excess = np.maximum(np.maximum(u - 1.05**2, 0.95**2 - u), 0)
    assert not keep.all()
    assert excess[:, keep].max(axis=1) == approx(excess.max(axis=1), abs=SAME_VOLTAGE)


@given(seed=seeds)
def test_the_highest_value_bounds_every_point(study, seed):
    points = np.vstack([np.hstack(draw(study.ranges, seed)), study.ranges.probes.T])
    slopes = np.random.default_rng(seed).normal(size=(5, points.shape[1]))
    assert (study.ranges.highest(slopes) >= (points @ slopes.T).max(axis=0)).all()


def test_rows_are_tangent_to_the_ac_rows(study):
    p, q, load = draw(study.ranges, 0)
    steps = [(s * p, s * q, study.load + s * (load - study.load)) for s in (1e-3, -1e-3)]
    exact = [study.flow(*point).rows for point in steps]
    linear = [rows_at(study.limits, *point) for point in steps]
    assert exact[0] == approx(linear[0], abs=1e-6)
    assert exact[0] - exact[1] == approx(linear[0] - linear[1], abs=1e-7)


def test_without_losses_a_kw_loads_the_first_line_alike_wherever_it_is(read):
    far = (
        "new line.ab bus1=a bus2=b r1=4 x1=4 r0=4 x0=4 c1=0 c0=0\n"
        "new capacitor.bank bus1=b kv=12.47 kvar=600\n"
        "new load.far bus1=b kv=12.47 kw=1500 kvar=500\n"
    )
    feeder = read(B + LOAD + far)
    tangent = linearise(place_units(feeder), feeder.load_kw)
    first = [k for k, c in enumerate(feeder.conductors) if c.element == "line.sa"]
    amps = [
        abs(feeder.conductor_admittance[first] @ model.dvolts)
        for model in (tangent, without_losses(tangent))
    ]
    assert amps[1][:, :4] == approx(1 / (np.sqrt(3) * 12.47), rel=1e-6)
    assert (amps[0][:, 1] > 1.05 * amps[0][:, 0]).all()
    assert amps[1][:, 4:] == approx(amps[0][:, 4:])  # the loads keep their tangent


def test_the_polygon_is_inside_the_circle_with_vertices_at_unity(read):
    feeder = read(RESISTIVE.format(rating="normamps=10").replace("kw=0.001", "kw=0"))
    network = place_units(feeder)
    ranges = Ranges(np.array([1e3]), 1.0, np.zeros(1), np.array([1e3]))
    flow = PowerFlow(network, limit_rows(linearise(network), ranges))
    angle = np.radians(np.arange(360))[:, None]
    result = flow(200 * np.cos(angle), 200 * np.sin(angle), [0.0])
    ratio = result.loading.max(axis=1) / (1 + result.rows.max(axis=1) / RATING_SCALE)
    assert 0.98 <= ratio.min() < 0.982
    assert ratio.max() <= 1 + 1e-6
    assert ratio[[0, 180]] == approx(1, abs=1e-6)


def test_a_chain_merges_into_its_weakest_segments(read):
    lines = "".join(
        f"new line.l{k} bus1={a} bus2={b} r1=0.1 x1=0.1 c1=0 c0=0 normamps={amps}\n"
        for k, (a, b, amps) in enumerate([("s", "m", 50), ("n", "m", 20), ("n", "a", 20)])
    )
    _, limits = rows_for(read(SOURCE + lines + LOAD), 2000)
    assert {frozenset([row.element, *row.merged]) for row in limits.rows} == {
        frozenset(["line.l1", "line.l2"])
    }
    # One balanced unit loads the three phases alike, so one polygon serves all nine conductors.
    assert len(limits.rows) == 16


def test_rows_that_cannot_bind_are_dropped(read):
    network, limits = rows_for(read(B + LOAD), 100)
    assert limits.dz_dp.shape == (0, 1)
    assert PowerFlow(network, limits)([1.0], [0.0], [300.0]).rows.shape == (0,)
    ranges = Ranges(np.array([100.0]), 1.0, np.zeros(1), np.ones(1))
    assert screen_voltages(linearise(network), ranges, 0.9, 1.1).sum() == 1


@pytest.mark.parametrize("export_kw", [0, 500])
def test_the_export_row_is_zero_at_the_limit(read, export_kw):
    network, limits = rows_for(read(B + LOAD), 2000, thermal=False, export_kw=export_kw)
    p, q, load = np.array([300.0 + export_kw]), np.zeros(1), np.array([300.0])
    flow = PowerFlow(network, limits)(p, q, load)
    losses = export_kw**2 / 12.47**2 / 1000
    assert flow.export_kw == approx(export_kw - losses, abs=0.02)
    assert flow.rows / limits.export_scale == approx([-losses], abs=0.02)
    assert rows_at(limits, p, q, load) / limits.export_scale == approx([0], abs=0.01 * p[0])


def test_the_derivative_by_a_rating(read):
    point = np.array([400.0]), np.array([50.0]), np.zeros(1)
    _, before = rows_for(read(RESISTIVE.format(rating="normamps=10")), 1000, export_kw=300)
    _, after = rows_for(read(RESISTIVE.format(rating="normamps=10.001")), 1000, export_kw=300)
    z = rows_at(before, *point)
    change = (rows_at(after, *point) - z) / 0.001
    assert before.dz_drating(z)[:-1] == approx(change[:-1], rel=1e-3)
    assert before.dz_drating()[-1] == approx(-RATING_SCALE / 300)


def test_batches_of_any_shape_equal_single_points(study):
    p, q, load = (part.reshape(3, 700, -1) for part in draw(study.ranges, 1, 2100))
    p, q = p / 4, q / 4
    flow, worst = study.flow(p, q, load), study.flow.extremes(p, q, load)
    assert flow.converged.all()
    assert flow.voltage[2, 699] == approx(study.flow(p[2, 699], q[2, 699], load[2, 699]).voltage)
    assert np.allclose([worst.v_min, worst.v_max], [flow.voltage.min(-1), flow.voltage.max(-1)])
    assert np.array_equal(worst.v_max_at, flow.voltage.argmax(-1))
    assert np.allclose(worst.loading, flow.loading.max(-1))
    assert np.allclose(
        np.take_along_axis(flow.loading, worst.loading_at[..., None], -1)[..., 0], worst.loading
    )
    voltage, loading, rows, export_kw, converged = flow
    assert voltage is flow.voltage is flow[0] and converged is flow[-1]
    assert loading is flow.loading and rows is flow.rows and export_kw is flow.export_kw
    assert len(study.flow.extremes(p, q, load)) == 8
    assert study.flow(p[:0], q[:0], load[:0]).voltage.shape == (0, *flow.voltage.shape[1:])


@given(seed=seeds)
def test_a_rough_flow_is_near_the_exact_one(study, seed):
    p, q, load = draw(study.ranges, seed)
    exact, rough = (study.flow(p / 4, q / 4, load, rough=rough) for rough in (False, True))
    assert rough.converged.all()
    assert rough.voltage == approx(exact.voltage, abs=1e-5)
    assert rough.rows == approx(exact.rows, abs=1e-5)


def test_a_point_that_collapses_is_flagged_alone(study):
    none = np.zeros(len(study.ranges.g_max))
    loads = np.outer([1, 1000, np.nan], study.load)
    flow, worst = study.flow(none, none, loads), study.flow.extremes(none, none, loads)
    assert flow.converged.tolist() == worst.converged.tolist() == [True, False, False]
    assert np.isnan(flow.voltage).all(axis=1).tolist() == [False, True, True]
    assert np.isnan(worst.v_max).tolist() == [False, True, True]


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Cables in many segments, feeding two services whose transformers draw magnetising current."""
    text = SOURCE + "".join(
        f"new line.l{k} bus1={f'n{k - 1}' if k else 's'} bus2=n{k} r1=3 x1=2 r0=9 x0=6 c1=0 c0=0\n"
        for k in range(8)
    )
    for k, phase in ((3, 1), (7, 2)):
        text += (
            f"new transformer.t{k} phases=1 windings=3 buses=[n{k}.{phase} x{k}.1.0 x{k}.0.2] "
            "kvs=[7.2 .12 .12] kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 "
            "%imag=.5 %noloadloss=.2\n"
            f"new load.h{k} bus1=x{k}.1.2 phases=2 kv=0.208 kw=8 pf=0.95\n"
        )
    path = tmp_path_factory.mktemp("street") / "street.dss"
    path.write_text(text)
    network = place_units(read_feeder(path))
    load = network.feeder.load_kw
    return linearise(network, load), Ranges(np.full(2, 60.0), 0.9, 0 * load, load)


def node_volts_at(linear, p, q, load):
    return linear.volts[:, None] + linear.dvolts @ (np.hstack([p, q, load]) - linear.point).T


def test_lean_rows_are_fewer_and_hide_no_overload(street):
    linear, ranges = street
    points, lean = draw(ranges, 0, 4000), limit_rows(linear, ranges, lean=True)
    assert len(lean.rows) <= 2 * 12 < len(limit_rows(linear, ranges).rows)
    worst = abs(linear.network.feeder.loading @ node_volts_at(linear, *points)).max(axis=0)
    by_rows = 1 + rows_at(lean, *points).max(axis=1) / RATING_SCALE
    assert (worst > 1).sum() > 100
    assert (by_rows >= worst * (1 - 2 * SAME_LOADING))[worst > 1].all()
    assert (by_rows <= worst / 0.98).all()


def test_lean_voltages_are_fewer_and_hide_no_violation(street):
    linear, ranges = street
    p, q, load = draw(ranges, 0, 4000)
    keep = screen_voltages(linear, ranges, 0.98, 1.02, lean=True)
    assert keep.sum() < screen_voltages(linear, ranges, 0.98, 1.02).sum()
    u = linear.u0 + p @ linear.du_dp.T + q @ linear.du_dq.T + load @ linear.du_dload.T
    excess = np.maximum(np.maximum(u - 1.02**2, 0.98**2 - u), 0)
    assert excess.any(axis=1).sum() > 100
    assert excess[:, keep].max(axis=1) == approx(excess.max(axis=1), abs=BETWEEN_VOLTAGE)


def test_unbalance_rows_hold_every_bus(street):
    linear, ranges = street
    network, points = linear.network, draw(ranges, 0, 256)
    limits = limit_rows(linear, ranges, thermal=False, unbalance=0.005)
    assert {(row.kind, row.rating) for row in limits.rows} == {("unbalance", 0.5)}
    assert {row.element for row in limits.rows} <= {"n3", "n7"}
    flow = PowerFlow(network, limits)(*points)
    worst, by_rows = flow.unbalance.max(axis=1) / 0.005, 1 + flow.rows.max(axis=1) / RATING_SCALE
    assert (worst > 1).sum() > 10
    assert (by_rows >= worst * (1 - 2 * SAME_LOADING))[worst > 1].all()
    assert (by_rows <= worst / 0.98).all()
    assert abs(rows_at(limits, *points) - flow.rows).max() < 0.1 * np.ptp(flow.rows)

    engine = opendss(operating_script(network, *(part[0] for part in points)))
    for bus, ours in zip(network.sequences.buses, flow.unbalance[0], strict=True):
        engine.Circuit.SetActiveBus(bus)
        _, positive, negative = engine.Bus.SeqVoltages()
        assert ours == approx(negative / positive, abs=1e-7)
    with pytest.raises(InputError, match="for 2 %"):
        limit_rows(linear, ranges, unbalance=2)


@pytest.mark.parametrize(("slack", "exempt"), [(None, False), (1e-4, False), (np.inf, True)])
def test_an_overload_that_no_unit_can_move_may_be_exempt(read, slack, exempt):
    spur = "new line.spur bus1=s bus2=z r1=1 x1=1 normamps=10\nnew load.z bus1=z kv=12.47 kw=400\n"
    feeder = read(RESISTIVE.format(rating="normamps=10") + spur)
    linear = linearise(place_units(feeder, ["house"]), feeder.load_kw)
    ranges = Ranges(np.array([900.0]), 1.0, feeder.load_kw, feeder.load_kw)
    limits = limit_rows(linear, ranges, slack=slack)
    assert {row.element for row in limits.exempt} == ({"line.spur"} if exempt else set())
    assert {row.element for row in (*limits.rows, *limits.exempt)} == {"line.sa", "line.spur"}
    assert any(row.element == "line.spur" for row in limits.rows) != exempt
