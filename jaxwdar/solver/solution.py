"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array, is_traced
from jaxwdar.model.audit import Audit
from jaxwdar.model.policy import Policy
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.zones.grouping import Zones

# "invalid" is for traced inputs, whose values cannot be checked in time to raise an error.
STATUSES = ("solved", "infeasible", "not_converged", "estimate", "invalid")
SOLVED, INFEASIBLE, NOT_CONVERGED, ESTIMATE, INVALID = range(len(STATUSES))


class Progress(NamedTuple):
    """A cut iteration's figures. `primal` and `dual` are over their limits: below 1, it stops."""

    iteration: Array
    capacity_kw: Array
    energy_kwh: Array
    primal: Array
    dual: Array


class TracedStatus(eqx.Module):
    """A status inside `jit` or `vmap`. It compares with a name, and can be returned."""

    code: Array

    def __eq__(self, name: object) -> Any:
        if not isinstance(name, TracedStatus) and name not in STATUSES:
            raise InputError(f"{name!r} is not a status: give one of {', '.join(STATUSES)}.")
        return self.code == (
            name.code if isinstance(name, TracedStatus) else STATUSES.index(str(name))
        )

    def __ne__(self, name: object) -> Any:
        return ~(self == name)

    def __str__(self) -> str:
        return "traced" if is_traced(self.code) else str(np.array(STATUSES)[np.asarray(self.code)])


class Solution(eqx.Module):
    """The policy, its energy, and the audit and dual bound that vouch for both.

    An infeasible or invalid solve has NaN in place of its policy and energy; one that did not
    converge has its last iterate. Only `policy`, `energy` and what follows from them have
    derivatives. Under `vmap` every field gains a leading axis.

    Attributes:
        policy: Each unit's capacity in kW, and its response in each hour.
        energy: The worst-case expected energy, kWh.
        energy_bound: The dual bound, kWh: no feasible policy near this one has more. With zones,
            it covers the policies that those zones can follow.
        status_code: An index into `STATUSES`; `status` has its name.
        iterations: The number of ADMM iterations.
        audit: The constraints, checked from the policy alone, unit by unit.
        history: The figures of each cut iteration, as arrays padded with NaN.
        state: The solver's own, for warm starts and derivatives. It is not a stable interface.
        zones: Which units share a policy, or `None` if they were not grouped.
    """

    policy: Policy
    energy: Float[Array, ""]
    energy_bound: Float[Array, ""]
    status_code: Int[Array, ""]
    iterations: Int[Array, ""]
    audit: Audit
    history: Progress
    state: State = eqx.field(repr=False)
    zones: Zones | None = None

    def __repr__(self) -> str:
        if not isinstance(self.energy, Array) or is_traced(self):
            return super().__repr__()
        names = ("total_capacity", "energy", "iterations")
        shown = ", ".join(f"{name}={np.asarray(getattr(self, name)).round(2)}" for name in names)
        return f"Solution(status={self.status!r}, {shown})"

    def by_unit(self, zones: Zones) -> "Solution":
        """This solution of a grouped problem, shared out. Its audit is still that of the zones."""
        policy, budget = jax.tree.map(zones.split, self.policy), self.audit.budget_by_unit
        report = dataclasses.replace(self.audit, budget_by_unit=zones.spread(budget))
        return dataclasses.replace(self, policy=policy, audit=report, zones=zones)

    def by_zone(self) -> "Solution":
        """This as the solution of the grouped problem, whose units are the zones."""
        if self.zones is None:
            return self
        policy = jax.tree.map(self.zones.total, self.policy)
        return dataclasses.replace(self, policy=policy, zones=None)

    @property
    def capacity(self) -> Float[Array, " units"]:
        """Each unit's capacity, kW."""
        return self.policy.capacity_kw

    @property
    def total_capacity(self) -> Float[Array, ""]:
        """The hosting capacity, kW."""
        return self.policy.capacity_kw.sum(-1)

    @property
    def status(self) -> Any:
        """The status by name; an array of names for a batch."""
        if is_traced(self.status_code):
            return TracedStatus(self.status_code)
        names = np.array(STATUSES)[np.asarray(self.status_code)]
        return str(names) if names.ndim == 0 else names
