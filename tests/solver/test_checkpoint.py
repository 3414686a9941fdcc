"""An interrupted solve resumes, and only from its own intact checkpoint."""

import numpy as np
import pytest

from jaxwdar import Params, solve
from jaxwdar.solver import settings

pytestmark = pytest.mark.usefixtures("unoptimised")

INTERRUPTED_AT = 200


@pytest.fixture
def checkpoint(problem, tmp_path, monkeypatch):
    def interrupt(progress):
        if progress.iteration >= INTERRUPTED_AT:
            raise KeyboardInterrupt

    monkeypatch.setattr(settings, "CHECKPOINT_SECONDS", 0)
    path = tmp_path / "checkpoint.npz"
    with pytest.raises(KeyboardInterrupt):
        solve(problem, progress=interrupt, checkpoint=path)
    monkeypatch.undo()
    return path


def solve_from(checkpoint, problem, params=None):
    """The solution, and the iteration of the first round that was run."""
    seen = []
    return solve(problem, params, progress=seen.append, checkpoint=checkpoint), seen[0].iteration


def test_resuming_gives_the_uninterrupted_answer(problem, solution, checkpoint):
    resumed, first = solve_from(checkpoint, problem)
    assert first >= INTERRUPTED_AT and resumed.status == "solved"
    np.testing.assert_allclose(resumed.energy, solution.energy, rtol=1e-4)
    assert not checkpoint.exists()


@pytest.mark.parametrize("other", ["parameter", "sample"])
def test_another_problems_checkpoint_is_neither_used_nor_removed(problem, checkpoint, other):
    eta = problem.eta.copy()
    eta[5, 3] *= 0.999
    inputs = (problem, Params(beta=0.2)) if other == "parameter" else (problem.replace(eta=eta),)
    with pytest.warns(UserWarning, match="another problem"):
        found, first = solve_from(checkpoint, *inputs)
    assert first == settings.ROUND and found.status == "solved"
    assert checkpoint.exists()


@pytest.mark.parametrize("damage", ["truncated", "overwritten", "empty"])
def test_a_damaged_checkpoint_is_not_used(problem, solution, checkpoint, damage):
    whole = checkpoint.read_bytes()
    half = len(whole) // 2
    left = {
        "truncated": whole[:half],
        "overwritten": whole[:half] + b"x" * 500 + whole[half + 500 :],
    }
    checkpoint.write_bytes(left.get(damage, b""))
    with pytest.warns(UserWarning, match="damaged"):
        found, first = solve_from(checkpoint, problem)
    assert first == settings.ROUND and found.energy == solution.energy
