"""The solver's whole input: a linear network, samples of sun and load, and size bounds."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model import problem_file, validation
from jaxwdar.model.arrays import is_traced


def _array(value: Any) -> Any:
    """Lists and pandas objects become arrays; arrays and tracers pass as they are."""
    if isinstance(value, list | tuple) or hasattr(value, "to_numpy"):
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    return value


class Problem(eqx.Module):
    """`n` units, `L` loads, `m` monitored voltages, `r` further limits, `T` hours, `N` samples.

    Squared voltages are `u0 + du_dp·p + du_dq·q + du_dload·load`, with powers in kW and kvar.
    Any other limit is a row `z0 + dz_dp·p + dz_dq·q + dz_dload·load ≤ 0`, scaled to be comparable
    with squared p.u. The `K = 2m + r` limit rows are numbered: upper voltage limits, lower voltage
    limits, further limits. `row_offset + row_sun·η + row_bend·η²` is added to each, hour by hour;
    the AC correction and the allowance for existing violations use that. Under the allocations
    `equal` and `proportional`, `size_ratio` replaces the rule's own ratios between the capacities.

    `Problem.load(path)` reads a problem file, and `save` writes one.

    Attributes:
        du_dp: Squared p.u. per kW injected.
        du_dq: Squared p.u. per kvar injected.
        du_dload: Squared p.u. per kW consumed, at the load's power factor.
        u0: The squared voltages with no load and no PV.
        eta: Output per installed kW. Every sample is a training sample.
        load: kW.
        load_nominal: Each load's nominal power in kW, by which distance is measured.
        unit_load: The index of each unit's own load, or −1 for none.
        g_min: Each unit's least capacity, kW.
        g_max: Its greatest.
        duration: The hours that each time step stands for; 1 if absent.
        inscribed: Whether the inverter's polygon lies inside its circle, and not around it.
    """

    du_dp: Float[np.ndarray, "voltages units"] = eqx.field(converter=_array)
    du_dq: Float[np.ndarray, "voltages units"] = eqx.field(converter=_array)
    du_dload: Float[np.ndarray, "voltages loads"] = eqx.field(converter=_array)
    u0: Float[np.ndarray, " voltages"] = eqx.field(converter=_array)
    eta: Float[np.ndarray, "samples hours"] = eqx.field(converter=_array)
    # `Problem.load(path)` reads a file and `problem.load` is this array; see `_Load` below.
    load: Float[Any, "samples hours loads"] = eqx.field(converter=_array)
    load_nominal: Float[np.ndarray, " loads"] = eqx.field(converter=_array)
    unit_load: Int[np.ndarray, " units"] = eqx.field(converter=_array)
    g_min: Float[np.ndarray, " units"] = eqx.field(converter=_array)
    g_max: Float[np.ndarray, " units"] = eqx.field(converter=_array)
    dz_dp: Float[np.ndarray, "limits units"] | None = eqx.field(default=None, converter=_array)
    dz_dq: Float[np.ndarray, "limits units"] | None = eqx.field(default=None, converter=_array)
    dz_dload: Float[np.ndarray, "limits loads"] | None = eqx.field(default=None, converter=_array)
    z0: Float[np.ndarray, " limits"] | None = eqx.field(default=None, converter=_array)
    row_offset: Float[np.ndarray, "hours *samples rows"] | None = eqx.field(
        default=None, converter=_array
    )
    row_sun: Float[np.ndarray, "hours rows"] | None = eqx.field(default=None, converter=_array)
    duration: Float[np.ndarray, " hours"] | None = eqx.field(default=None, converter=_array)
    inscribed: bool = eqx.field(default=False, static=True)  # the inverter polygon
    row_bend: Float[np.ndarray, "hours rows"] | None = eqx.field(default=None, converter=_array)
    size_ratio: Float[np.ndarray, " units"] | None = eqx.field(default=None, converter=_array)

    @property
    def n_units(self) -> int:
        return self.du_dp.shape[1]

    @property
    def n_loads(self) -> int:
        return self.du_dload.shape[1]

    @property
    def n_voltages(self) -> int:
        return self.du_dp.shape[0]

    @property
    def n_rows(self) -> int:
        return 2 * self.n_voltages + (0 if self.z0 is None else self.z0.shape[0])

    @property
    def n_samples(self) -> int:
        return self.eta.shape[0]

    @property
    def n_hours(self) -> int:
        return self.eta.shape[1]

    @property
    def durations(self) -> Float[np.ndarray, " hours"]:
        """`duration`, or one for every hour if there is none."""
        return np.ones(self.n_hours) if self.duration is None else self.duration

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arrays changed."""
        return dataclasses.replace(self, **changes)

    def take_hours(self, hours: Int[np.ndarray, " chosen"] | slice) -> "Problem":
        """The same problem on some of its hours."""
        by_hour = {
            name: getattr(self, name)[hours]
            for name in ("row_offset", "row_sun", "row_bend", "duration")
            if getattr(self, name) is not None
        }
        return self.replace(eta=self.eta[:, hours], load=self.load[:, hours], **by_hour)

    def take_samples(self, samples: Int[np.ndarray, " chosen"] | slice) -> "Problem":
        """The same problem on some of its samples."""
        offset = self.row_offset
        if offset is not None and offset.ndim == 3:
            offset = offset[:, samples]
        return self.replace(eta=self.eta[samples], load=self.load[samples], row_offset=offset)

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that are present, by name."""
        named = {name: getattr(self, name) for name in validation.SHAPES}
        return {name: value for name, value in named.items() if value is not None}

    def validate(self, source: str = "the problem") -> None:
        """Raise `InputError`, naming `source`, for a wrong shape or a concrete bad value."""
        validation.check(self.arrays(), source)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a problem file."""
        problem_file.write(path, self.arrays(), self.inscribed)


class _Load:
    """The public interface uses one name for the file reader and for the array of loads.

    An instance's own attribute hides a descriptor without `__set__`, so both can have it.
    """

    def __get__(self, instance: Problem | None, owner: type[Problem]) -> Any:
        if instance is not None:
            raise AttributeError("load")

        def load(path: str | os.PathLike[str]) -> Problem:
            """Read and validate a problem file."""
            arrays, inscribed = problem_file.read(path)
            return owner(**arrays, inscribed=inscribed)

        return load


Problem.load = _Load()
