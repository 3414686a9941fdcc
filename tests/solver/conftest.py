import jax
import pytest

from experiments.problems import random_problem
from jaxwdar import solve


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: minutes of compiling or solving; run with -m slow")


@pytest.fixture(autouse=True)
def slow_on_request(request):
    if request.node.get_closest_marker("slow") and "slow" not in request.config.option.markexpr:
        pytest.skip("run with -m slow")


@pytest.fixture(autouse=True)
def no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def problem():
    return random_problem()


@pytest.fixture
def solution(problem, no_rank_promotion):
    return solve(problem)
