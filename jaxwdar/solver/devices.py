"""Sharing the hours among devices and processes, with JAX's own sharding."""

import gc
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import along, is_traced
from jaxwdar.model.threads import cores
from jaxwdar.solver import settings
from jaxwdar.solver.data import HOUR_AXIS, Form

YOUNG_OBJECTS = 20_000  # between two runs of Python's garbage collector


def configure(
    cpu_devices: int | None = None,
    coordinator: str | None = None,
    processes: int = 1,
    process_id: int = 0,
) -> int:
    """Set up this process before its first JAX computation, and return the number of devices.

    It also turns on the persistent compilation cache. To trace more quickly, it runs the garbage
    collector less often, and leaves source lines out of the compiled programs.

    Args:
        cpu_devices: How many devices this process uses. A CPU is split into that many, by default
            one for each core; of accelerators, all are used by default.
        coordinator: The "host:port" at which several processes meet.
        processes: How many there are.
        process_id: This one's number, from 0.

    Returns:
        The devices of all processes together, for `Options(devices=…)`.

    Raises:
        InputError: A count is out of range, or the processes lack a coordinator.
    """
    if cpu_devices is not None and cpu_devices < 1:
        raise InputError(f"devices is {cpu_devices}: give a whole number from 1 up.")
    if not 0 <= process_id < processes or (processes > 1) != (coordinator is not None):
        raise InputError(
            f"process {process_id} of {processes}, coordinator {coordinator}: give every process "
            "the same coordinator (host:port) and count, above 1, and its own id from 0."
        )
    _cache_compilations()
    _trace_quickly()
    # The factorisations are small, and the library's own threads would only spin beside XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        jax.config.update("jax_num_cpu_devices", cpu_devices or min(cores(), settings.MOST_CPUS))
    except RuntimeError:
        # JAX is already running, inside a larger program: its devices stay as they are.
        return cpu_devices or 1
    if coordinator is not None:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator
        )
    return jax.device_count() if cpu_devices is None else cpu_devices * jax.process_count()


def _cache_compilations() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxwdar"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return  # with no home to write to, every run compiles
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", settings.CACHE_FROM_SECONDS)


def _trace_quickly() -> None:
    """Tracing makes many short-lived objects, and records where in the source each came from."""
    gc.freeze()
    gc.set_threshold(max(gc.get_threshold()[0], YOUNG_OBJECTS))
    jax.config.update("jax_traceback_in_locations_limit", 0)


def mesh(form: Form) -> Mesh:
    if form.devices > jax.device_count():
        raise InputError(
            f"devices is {form.devices}, but JAX has {jax.device_count()}. Ask for fewer, or call "
            "jaxwdar.solver.devices.configure() before the first JAX computation."
        )
    # Every process gives the same number of its devices.
    by_process = np.array(jax.devices()).reshape(jax.process_count(), -1)
    used = by_process[:, : math.ceil(form.devices / len(by_process))].ravel()
    return Mesh(used[: form.devices], (HOUR_AXIS,))


def _spec(axis: int | None) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, HOUR_AXIS)


def across(
    function: Callable[..., Any], inputs: Any, outputs: Any, form: Form
) -> Callable[..., Any]:
    """`function` on each device's hours. `inputs` and `outputs` give each array's hour axis."""
    if form.devices == 1:
        return function
    in_specs, out_specs = jax.tree.map(_spec, (inputs, outputs), is_leaf=lambda a: a is None)
    return jax.shard_map(
        function, mesh=mesh(form), in_specs=in_specs, out_specs=out_specs, check_vma=False
    )


def spread(tree: Any, axes: Any, form: Form) -> Any:
    """Deal out the hours of arrays that every process holds whole, one to each device in turn.

    The work is in the summer, so a stretch of the year for each would leave most devices idle.
    """
    if form.devices == 1 or is_traced(tree):
        return tree

    def place(axis: int | None, array: Any) -> jax.Array:
        whole = _dealt(np.asarray(array), axis, form.devices)
        sharding = NamedSharding(mesh(form), _spec(axis))
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    return along(axes, place, tree)


def collect(tree: Any, form: Form, axes: Any = None) -> Any:
    """The reverse of `spread`: whole arrays, in every process.

    Without `axes`, the hours of an array are along the axis that the devices share.
    """
    if form.devices == 1 or is_traced(tree):
        return tree
    axes = jax.tree.map(_shared_axis, tree) if axes is None else axes
    if jax.process_count() > 1:
        everywhere = NamedSharding(mesh(form), PartitionSpec())
        tree = jax.jit(lambda tree: tree, out_shardings=everywhere)(tree)
    each = form.hours // form.devices
    return jax.device_put(along(axes, lambda axis, a: _dealt(a, axis, each), jax.device_get(tree)))


def _shared_axis(array: Any) -> int | None:
    part = array.sharding.shard_shape(array.shape) if isinstance(array, jax.Array) else ()
    return next((axis for axis, size in enumerate(part) if size < array.shape[axis]), None)


def _dealt(array: np.ndarray, axis: int | None, hands: int) -> np.ndarray:
    """The items along `axis` dealt into so many `hands`, which are then laid end to end."""
    if axis is None:
        return array
    return array.take(np.arange(array.shape[axis]).reshape(-1, hands).T.ravel(), axis)
