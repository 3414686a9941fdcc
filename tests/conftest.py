from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxwdar.solver import devices
from jaxwdar.solver.implicit import settings as interior_point

devices._trace_quickly()
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data and reference problems beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the third-party data is not beside the checkout")
    return folder


@pytest.fixture(scope="module")
def unoptimised():
    """For tiny problems, whose programs take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    with pytest.MonkeyPatch.context() as for_child_processes:
        for_child_processes.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module")
def as_if_large():
    """Small problems are solved as a year is: no interior-point steps stand in for the ADMM."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interior_point, "SMALL_WORK", 0)
        yield


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled kernel is mapped to memory, and a process with too many mappings crashes."""
    yield
    held, most = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
    if most.exists() and held.read_bytes().count(b"\n") > int(most.read_text()) / 2:
        jax.clear_caches()
