import pytest

from experiments.problems import random_problem
from jaxwdar import solve


@pytest.fixture(scope="session")
def problem():
    return random_problem()


@pytest.fixture
def solution(problem):
    return solve(problem)
