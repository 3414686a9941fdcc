"""The risk parameters, the voltage limits and the choice of approach."""

import dataclasses
import math
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array, is_traced, with_numbers

APPROACHES = ("wdar", "robust", "static", "passive", "deterministic")
NORMS = ("l1", "l2")
MASTERS = ("separable", "joint")
ALLOCATIONS = ("max-energy", "equal", "proportional")
PARAMETERS = ("epsilon", "beta", "gamma", "v_min", "v_max")
_CHOICES = {"approach": APPROACHES, "norm": NORMS, "master": MASTERS, "allocation": ALLOCATIONS}

# Each rule: the parameter it blames, the condition, and what to tell the user.
_RULES = (
    ("epsilon", lambda p: p.epsilon >= 0, "give a radius of 0 or more, such as 0.01"),
    ("beta", lambda p: (p.beta > 0) & (p.beta <= 1), "give a risk level in (0, 1], such as 0.1"),
    (
        "beta_curtailment",
        lambda p: (p.budget_beta > 0) & (p.budget_beta <= 1),
        "give a risk level in (0, 1], or leave it out to follow beta",
    ),
    ("gamma", lambda p: (p.gamma >= 0) & (p.gamma <= 1), "give a share in [0, 1], such as 0.1"),
    ("v_min", lambda p: p.v_min >= 0, "give a voltage in p.u., such as 0.95"),
    ("v_min", lambda p: p.v_min < p.v_max, "give a lower limit below v_max, in p.u."),
)


def _real(value: Any) -> Any:
    # `jax.grad` refuses integers, and `epsilon=0` is a natural thing to write.
    return float(value) if isinstance(value, numbers.Real) else value


class Params(eqx.Module):
    """What the planner chooses. The numbers are traced: changing one recompiles nothing.

    Attributes:
        epsilon: The Wasserstein radius: how far the true weather may be from the samples.
        beta: The risk level, in (0, 1]. The limits hold on average over this worst share of years.
        gamma: The share of its available energy that a unit may curtail.
        v_min: The lower voltage limit, p.u.
        v_max: The upper voltage limit, p.u.
        beta_curtailment: A risk level for the curtailment budget, if it is not to be `beta`.
        approach: `wdar`, `robust`, `static`, `passive` or `deterministic`.
        norm: The distance between two outcomes, `l1` or `l2`.
        master: `separable` for a worst case of each unit's year, or `joint` for one of all.
        allocation: `max-energy` for free capacities, `equal`, or `proportional` to the own load.
    """

    epsilon: float = eqx.field(default=0.01, converter=_real)
    beta: float = eqx.field(default=0.1, converter=_real)
    gamma: float = eqx.field(default=0.1, converter=_real)
    v_min: float = eqx.field(default=0.95, converter=_real)
    v_max: float = eqx.field(default=1.05, converter=_real)
    beta_curtailment: float | None = eqx.field(default=None, converter=_real)
    approach: str = eqx.field(default="wdar", static=True)
    norm: str = eqx.field(default="l1", static=True)
    master: str = eqx.field(default="separable", static=True)
    allocation: str = eqx.field(default="max-energy", static=True)

    def __repr__(self) -> str:
        return with_numbers(self)

    @property
    def budget_beta(self) -> float:
        """The risk level of the curtailment budget."""
        return self.beta if self.beta_curtailment is None else self.beta_curtailment

    @property
    def has_recourse(self) -> bool:
        """Whether the inverters respond to the sun and their load within the hour."""
        return self.approach in ("wdar", "robust")

    def replace(self, **changes: Any) -> "Params":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def in_range(self) -> Array:
        """Whether every number is valid; unlike `validate`, this works on traced values."""
        finite = jnp.isfinite(self.epsilon) & jnp.isfinite(self.v_max)
        return finite & jnp.stack([jnp.asarray(holds(self)) for _, holds, _ in _RULES]).all()

    def validate(self) -> None:
        """Raise `InputError` for a choice or a concrete number that is out of range."""
        for name, known in _CHOICES.items():
            if getattr(self, name) not in known:
                raise InputError(
                    f"{name} is {getattr(self, name)!r}: choose one of {', '.join(known)}."
                )
        for name in (*PARAMETERS, "beta_curtailment"):
            value = getattr(self, name)
            if name == "beta_curtailment" and value is None:
                continue
            if value is None or isinstance(value, str) or np.ndim(value) != 0:
                raise InputError(
                    f"{name} is {value!r}: give one number (jax.vmap solves for several)."
                )
            if not is_traced(value) and not math.isfinite(value):
                raise InputError(f"{name} is {value}: give a finite number.")
        for name, holds, remedy in _RULES:
            verdict = holds(self)
            if not is_traced(verdict) and not verdict:
                raise InputError(f"{name} is {getattr(self, name)}: {remedy}.")
