"""What a solve returns."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxwdar.model.arrays import Array, is_traced
from jaxwdar.model.audit import Audit
from jaxwdar.model.policy import Policy
from jaxwdar.solver.admm.state import State

# "invalid" is for traced inputs, whose values cannot be checked in time to raise an error.
STATUSES = ("solved", "infeasible", "not_converged", "estimate", "invalid")
SOLVED, INFEASIBLE, NOT_CONVERGED, ESTIMATE, INVALID = range(len(STATUSES))


class Progress(NamedTuple):
    """A round's figures. `primal` and `dual` are over their limits: the solver stops below 1."""

    iteration: Array
    capacity_kw: Array
    energy_kwh: Array
    primal: Array
    dual: Array


class TracedStatus(eqx.Module):
    """A status inside `jit` or `vmap`. It compares with a name, and can be returned."""

    code: Array

    def __eq__(self, name: object) -> Any:
        return self.code == (
            name.code if isinstance(name, TracedStatus) else STATUSES.index(str(name))
        )

    def __ne__(self, name: object) -> Any:
        return ~(self == name)

    def __str__(self) -> str:
        return "traced" if is_traced(self.code) else str(np.array(STATUSES)[np.asarray(self.code)])


class Solution(eqx.Module):
    """The policy, its energy and the evidence for both.

    An infeasible or invalid solve has NaN in place of its policy and energy; one that did not
    converge has its last iterate. Only `policy`, `energy` and what follows from them have
    derivatives.
    """

    policy: Policy
    energy: Array  # the worst-case expected energy, kWh
    energy_bound: Array  # from the multipliers: no feasible policy near this one has more
    status_code: Array  # an index into `STATUSES`
    iterations: Array
    audit: Audit
    history: Progress  # of arrays, padded with NaN
    state: State = eqx.field(repr=False)  # for warm starts and derivatives; not a stable interface

    @property
    def capacity(self) -> Array:
        """Each unit's capacity, kW."""
        return self.policy.capacity_kw

    @property
    def total_capacity(self) -> Array:
        """The hosting capacity, kW."""
        return self.policy.capacity_kw.sum(-1)

    @property
    def status(self) -> Any:
        """The status by name; an array of names for a batch."""
        if is_traced(self.status_code):
            return TracedStatus(self.status_code)
        names = np.array(STATUSES)[np.asarray(self.status_code)]
        return str(names) if names.ndim == 0 else names
