"""The decisions: capacities and the affine policies (15), (16)."""

import equinox as eqx
import jax
import numpy as np

from jaxwdar.model.arrays import Array
from jaxwdar.model.box import own_load
from jaxwdar.model.problem import Problem


class Policy(eqx.Module):
    """Each unit's capacity (n) and its response in each hour (T × n), in kW and kvar.

    With `Δη` and `Δp` the deviations of the sun and of the unit's own load from the forecast:

        curtailment = p_cur0 + alpha_p_g Δη − alpha_p_d Δp
        q           = q0     − alpha_q_g Δη + alpha_q_d Δp
    """

    capacity_kw: Array
    p_cur0: Array
    q0: Array
    alpha_p_g: Array
    alpha_p_d: Array
    alpha_q_g: Array
    alpha_q_d: Array

    def take_hours(self, hours: Array) -> "Policy":
        """The same policy in some of its hours."""
        return jax.tree.map(lambda a: np.asarray(a)[hours if a.ndim == 2 else ...], self)

    def curtailment(self, sun_deviation: Array, load_deviation: Array) -> Array:
        """Curtailed power, for deviations that broadcast against T × n."""
        return self.p_cur0 + self.alpha_p_g * sun_deviation - self.alpha_p_d * load_deviation

    def reactive(self, sun_deviation: Array, load_deviation: Array) -> Array:
        """Injected reactive power, for deviations that broadcast against T × n."""
        return self.q0 - self.alpha_q_g * sun_deviation + self.alpha_q_d * load_deviation


def output_at(
    problem: Problem, policy: Policy, hour: np.ndarray, eta: np.ndarray, load: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The affine policy's `p` and `q` (B × n) at B outcomes, each in its own `hour`."""
    rule = policy.take_hours(hour)
    sun = (eta - np.asarray(problem.eta).mean(axis=0)[hour])[:, None]
    demand = own_load(load - np.asarray(problem.load).mean(axis=0)[hour], problem.unit_load)
    p = eta[:, None] * rule.capacity_kw - rule.curtailment(sun, demand)
    return p, rule.reactive(sun, demand)
