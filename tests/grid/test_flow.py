"""The sparse batched flow: its blocks, its layouts, and flows with a connection at each bus."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from grid.circuits import LOAD, RESISTIVE, B, opendss, town, watched_pu
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from jaxwdar.grid import PowerFlow, Tangent, operating_script, place_units, read_feeder
from jaxwdar.grid.flow import sites as runs
from jaxwdar.grid.flow.transfer import Blocks, SegmentSum, parts, transfer
from jaxwdar.model.arrays import layout

SITES = ["c", "d", "e", "e.1.2", "x", "g.3", "a"]


@pytest.fixture(scope="module")
def meshed(tmp_path_factory):
    path = tmp_path_factory.mktemp("town") / "town.dss"
    path.write_text(town(0))
    network = place_units(read_feeder(path), ["b40", "b77.2", "b109.1.3"])
    return network, PowerFlow(network)


def points(network, count):
    random = np.random.default_rng(0)
    p, q = random.uniform(0, 900, (count, 3)), random.uniform(-300, 300, (count, 3))
    load = network.feeder.load_kw
    return p, q, load * random.uniform(0.2, 1.5, (count, len(load)))


@pytest.mark.parametrize(("seed", "nodes", "loops"), [(0, 2500, 0), (1, 900, 40), (2, 400, 900)])
def test_the_transfer_is_the_inverse_on_any_mesh(seed, nodes, loops):
    random = np.random.default_rng(seed)
    far = np.append(np.arange(1, nodes), random.integers(0, nodes, loops))
    near = np.append(
        np.maximum(far[: nodes - 1] - random.integers(1, 9, nodes - 1), 0),
        random.integers(0, nodes, loops),
    )
    each = sparse.eye_array(nodes, format="csr")
    branches = each[far] - each[near]
    siemens = sparse.diags_array(random.uniform(1, 9, len(far)) - 3j)
    # Not symmetric, as with a controlled source.
    matrix = sparse.csr_array(branches.T @ siemens @ (branches + 0.01 * each[far]) + 0.1 * each)
    inputs, outputs = sparse.vstack([each[::2], branches[::5]], format="csr"), branches
    currents = random.normal(size=(inputs.shape[0], 3)) * np.exp(1j * random.random(3))

    found = transfer(matrix, inputs, outputs, np.arange(nodes))
    assert isinstance(found, Blocks) == (loops < nodes)
    exact = outputs @ sparse.linalg.spsolve(matrix.tocsc(), inputs.T @ currents)
    applied = jax.jit(lambda found, currents: found(currents))(found, parts(currents))
    assert np.allclose(applied, parts(exact), rtol=0, atol=1e-10)


def test_a_meshed_feeder_in_blocks_agrees_with_opendss(meshed):
    network, flow = meshed
    p, q, load = points(network, 2)
    found, rough = flow(p, q, load), flow(p, q, load, rough=True)
    for k in range(2):
        engine = opendss(operating_script(network, p[k], q[k], load[k]))
        assert found.voltage[k] == approx(watched_pu(engine, network), abs=1e-8)
        assert rough.voltage[k] == approx(watched_pu(engine, network), abs=1e-5)
        assert found.export_kw[k] == approx(engine.Circuit.TotalPower()[0], abs=0.01)
        amps = []
        for _ in engine.Lines:
            amps += engine.CktElement.CurrentsMagAng()[:6:2]
        assert 400 * found.loading[k] == approx(amps, abs=1e-4)


def test_an_accelerator_takes_all_points_at_once_and_finds_the_same(meshed):
    network, flow = meshed
    p, q, load = points(network, 500)
    with layout("accelerator"):
        whole = flow.extremes(p, q, load)
    chunks = [flow(p[k : k + 25], q[k : k + 25], load[k : k + 25]) for k in range(0, 500, 25)]
    assert whole.v_min == approx(np.hstack([c.voltage.min(axis=1) for c in chunks]), abs=1e-8)
    assert whole.loading == approx(np.hstack([c.loading.max(axis=1) for c in chunks]), rel=1e-6)


def keep_all(flow, hour, shift):
    return flow.voltage - shift[hour][None], flow.loading


def test_each_site_alone_agrees_with_opendss(mixed):
    network, sites = place_units(mixed), place_units(mixed, SITES)
    random = np.random.default_rng(1)
    load = mixed.load_kw * random.uniform(0.3, 1.2, (4, len(mixed.loads)))
    hour = random.integers(0, 4, (len(SITES), 11))
    p, q = random.uniform(-10, 20, hour.shape), random.uniform(-5, 5, hour.shape)
    shift = np.arange(4.0)
    with pytest.raises(ValueError, match="start must be the `iterate`"):
        PowerFlow(network).at_sites(sites.units, p, q, load, hour, start=np.zeros((4, 3)))
    voltage, loading = PowerFlow(network).at_sites(
        sites.units, p, q, load, hour, summary=keep_all, data=shift
    )
    for k, own in enumerate(np.eye(len(SITES))):
        at = (k, 10 - k)
        engine = opendss(operating_script(sites, own * p[at], own * q[at], load[hour[at]]))
        assert voltage[at] + hour[at] == approx(watched_pu(engine, network), abs=1e-7)
        engine.Circuit.SetActiveElement("line.bc")
        first = [c.element for c in mixed.conductors].index("line.bc")
        assert 60 * loading[at][first] == approx(engine.CktElement.CurrentsMagAng()[0], abs=1e-4)


@given(st.lists(st.integers(0, 19), min_size=1, max_size=150), st.integers(0, 99))
def test_runs_hold_every_point_once_and_no_more_ports_than_fit(site, seed):
    random, site = np.random.default_rng(seed), np.array(site)
    ports, kw = random.integers(1, 4, 20), random.random(len(site))
    in_order, strongest_first = runs.in_runs(site, ports), runs.by_power(site, ports, kw)
    for found in ([np.unique(run) for run in in_order], strongest_first):
        assert sorted(np.concatenate(found)) == list(range(len(site)))
        assert max(ports[np.unique(site[run])].sum() for run in found) <= runs.RUN_PORTS
    assert (np.diff([kw[run].max() for run in strongest_first]) < 0).all()


def test_a_site_between_like_segments_loads_only_those_before_it(read):
    onward = "new line.ab bus1=a bus2=b r1=1 x1=2 r0=3 x0=6 c1=0 c0=0 length=1 normamps=10\n"
    feeder = read(B.replace("length=1", "length=1 normamps=10") + onward + LOAD.replace("=a", "=b"))
    sites = place_units(feeder, ["a"]).units
    worst = PowerFlow(place_units(feeder)).at_sites(sites, [[300, 900, 1e6]], 0, [[300]], 0)
    assert [feeder.conductors[k].element for k in worst.loading_at[0, :2]] == ["line.ab", "line.sa"]
    assert worst.converged.tolist() == [[True, True, False]]
    assert np.isnan(worst.loading[0, 2])


def test_sensitivities_at_sites_are_differences_of_the_flow(mixed):
    sites = place_units(mixed, SITES)
    tangent, flow = Tangent(place_units(mixed), mixed.load_kw), PowerFlow(sites, unbalance=True)
    steps = 0.05 * np.stack([np.eye(len(SITES)), -np.eye(len(SITES))])
    volts, sequences = tangent.volts, sites.sequences
    now = mixed.loading @ volts, (sequences.negative @ volts) / (sequences.positive @ volts)
    for found, moved in zip(
        tangent.at_sites(sites.units), [(steps, 0 * steps), (0 * steps, steps)], strict=True
    ):
        ends = flow(*moved, mixed.load_kw)
        pairs = [
            (found.u, ends.voltage**2),
            (2 * (now[0].conj()[:, None] * found.loading).real, ends.loading.astype(float) ** 2),
            (2 * (now[1].conj()[:, None] * found.unbalance).real, ends.unbalance**2),
            (found.export_kw, ends.export_kw),
        ]
        for predicted, (up, down) in pairs:
            measured = (up - down).T / 0.1
            assert abs(predicted - measured).max() < 1e-3 * abs(measured).max()


def test_default_ratings_can_be_left_out(mixed, read):
    network = place_units(mixed, default_ratings=False)
    rated = {"line.ab", "line.bc", "line.lateral", "line.street"}
    assert {c.element for c in network.feeder.conductors} == rated
    worst = PowerFlow(place_units(read(B + LOAD), default_ratings=False)).extremes([0], [0], [300])
    assert (worst.loading, worst.loading_at) == (0, -1)
    assert worst.v_min == approx(0.99806, abs=1e-5)


def test_a_site_on_a_feeder_with_no_load_after_a_pickle(read):
    network = place_units(read(RESISTIVE.format(rating="").rpartition("new load")[0]), ["a"])
    flow = pickle.loads(pickle.dumps(PowerFlow(replace(network, units=()))))
    kw = np.linspace(0, 4000, 32)
    worst = flow.at_sites(network.units, kw, 0, np.empty((32, 0)))
    assert worst.v_max[0] == approx((1 + np.sqrt(1 + 8000 * kw / 12470**2)) / 2)
    assert flow.extremes([], [], []).v_max == approx(1)


@given(st.lists(st.integers(0, 3), max_size=24))
@settings(max_examples=8)
def test_a_segment_sum_adds_up_each_segment(segments):
    segment = np.array(segments, int)
    values, expected = (
        np.random.default_rng(0).normal(size=(len(segment), 2, 3)),
        np.zeros((5, 2, 3)),
    )
    np.add.at(expected, segment, values)
    summed = jax.jit(SegmentSum.__call__)(SegmentSum.of(segment, 5), values)
    np.testing.assert_allclose(summed, expected, atol=1e-12)
