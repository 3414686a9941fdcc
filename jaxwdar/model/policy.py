"""The decisions: capacities and the affine policies (15), (16)."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.arrays import Array
from jaxwdar.model.box import own_load
from jaxwdar.model.problem import Problem


class Policy(eqx.Module):
    """Each unit's capacity and its response in each hour.

    With `Δη` and `Δp` the deviations of the sun and of the unit's own load from the forecast:

        curtailment = p_cur0 + alpha_p_g Δη − alpha_p_d Δp
        q           = q0     − alpha_q_g Δη + alpha_q_d Δp

    Attributes:
        capacity_kw: Each unit's capacity, kW.
        p_cur0: Its curtailment at the forecast, kW.
        q0: Its injected reactive power at the forecast, kvar.
        alpha_p_g: The gain of curtailment in the sun, kW per unit of `η`.
        alpha_p_d: That in the unit's own load, kW per kW.
        alpha_q_g: The gain of reactive power in the sun, kvar per unit of `η`.
        alpha_q_d: That in the unit's own load, kvar per kW.
    """

    capacity_kw: Float[Array, " units"]
    p_cur0: Float[Array, "hours units"]
    q0: Float[Array, "hours units"]
    alpha_p_g: Float[Array, "hours units"]
    alpha_p_d: Float[Array, "hours units"]
    alpha_q_g: Float[Array, "hours units"]
    alpha_q_d: Float[Array, "hours units"]

    def take_hours(self, hours: Int[Array, " chosen"] | slice) -> "Policy":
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
    return np.asarray(p), np.asarray(rule.reactive(sun, demand))
