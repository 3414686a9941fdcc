"""Several devices, several processes, and lowering for a GPU."""

import json
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import pytest

from experiments.oracles.compare import CAPACITY, ENERGY
from jaxwdar import InputError, Options, Params, solve
from jaxwdar.solver import api, data, driver
from jaxwdar.solver.admm import state
from jaxwdar.solver.admm.stopping import Limits

pytestmark = pytest.mark.usefixtures("unoptimised")

HERE = Path(__file__).parent
PATIENCE = 900  # seconds; only so that processes which wait for each other end


def run_together(*argument_lists):
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, HERE / "sharded_solve.py"]
    running = [
        subprocess.Popen([*command, *arguments], env=environment, stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        printed = [process.communicate(timeout=PATIENCE)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    assert [process.returncode for process in running] == [0] * len(running)
    return [json.loads(text.splitlines()[-1]) for text in printed]


@pytest.fixture
def expected(problem, solution):
    assert problem.n_hours % 2 == 1
    return {
        "energy": pytest.approx(float(solution.energy), rel=ENERGY),
        "capacity": pytest.approx(float(solution.total_capacity), rel=CAPACITY),
        # The hours are dealt out to the devices, and the state must come back in their own order.
        "output": pytest.approx(solution.state.z.x.p[:, 0].sum(0).tolist(), rel=0.01),
        "round trip": list(range(16)),
        "devices": 2,
        "status": "solved",
        "hours": problem.n_hours,
    }


def test_two_devices(expected):
    assert run_together(["2"]) == [expected]


def test_two_processes(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    first, second = run_together(["1", address, "2", "0"], ["1", address, "2", "1"])
    assert first == second == expected


def test_more_devices_than_there_are(problem):
    with pytest.raises(InputError, match="devices is 7"):
        solve(problem, options=Options(devices=7))


def assert_lowers_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *a: jax.tree.leaves(function(*jax.tree.unflatten(structure, a))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text and "lapack_" not in text


def test_a_round_lowers_for_cuda(problem):
    problem, params = api.checked(problem, Params())
    form = data.choose_form(problem, params, Options())
    prepared, loop = driver.begin(problem, params, None, form)
    arguments = (prepared, loop, state.workspace(prepared, form), Limits(1.0, 100, False))
    assert_lowers_for_cuda(partial(driver.advance, form=form), *arguments)


def test_the_derivative_lowers_for_cuda(problem):
    assert_lowers_for_cuda(jax.grad(lambda p: solve(problem, p).total_capacity), Params())
