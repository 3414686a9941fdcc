"""The implicit derivative of a solve, as JAX's forward rule; reverse mode is its transpose."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Float, PyTree

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array, Scalar
from jaxwdar.model.audit import LIMITS
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import memory
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import Form, prepare
from jaxwdar.solver.ending import polish
from jaxwdar.solver.implicit import centring, finishing, program, settings
from jaxwdar.solver.implicit.centring import CentralPoint, StoppingRule
from jaxwdar.solver.implicit.program import Program
from jaxwdar.solver.solution import SOLVED, Solution

# The samples also set the box and the cuts' points, which the derivative holds fixed.
NOT_DIFFERENTIATED = ("eta", "load", "load_nominal", "duration", "size_ratio")


def require_support(problem: Problem, form: Form) -> None:
    """Raise `InputError` for a model that has no derivative, or one that would not fit."""
    if not program.can_be_written(form):
        raise InputError(
            "Derivatives are available for the l1 norm with the separable master. Choose those, "
            "or compare two solves."
        )
    memory.require(memory.needed_for_derivative(problem, form), problem, "The derivative")


def linearise(
    problem: Problem, params: Params, solution: Solution, form: Form, tolerance: float
) -> tuple[CentralPoint, Form]:
    """The central point beside a solution, and its form. It is unconverged unless both are sound.

    Raises:
        InputError: The model has no derivative, or it would not fit in memory.
    """
    hours, cuts = solution.state.cuts.row.shape
    form = form._replace(hours=hours, cuts=cuts, devices=1, dtype="float64")
    require_support(problem, form)
    centre = finishing.locally
    if finishing.is_affordable(problem, form, tolerance):
        centre, form = finishing.exactly, finishing.exact_form(problem, form)
    steps = jnp.where(solution.status_code == SOLVED, settings.MOST_STEPS, 0)
    rule = StoppingRule.of(settings.SMOOTHING, LIMITS["network"], steps)
    point = centre(problem, _inside(params), solution.state, rule, form)
    # The solution may be that of other parameters.
    apart = jnp.abs(point.energy - solution.energy)
    near = apart <= settings.FARTHEST * point.scales.slack.local.sum() * problem.durations.sum()
    return point._replace(converged=point.converged & near), form


def _inside(params: Params) -> Params:
    """A little way in from ε = 0 and β = 1, where the multipliers are not unique."""

    def moved(value: Scalar, low: float, high: float) -> Array:
        return value + jax.lax.stop_gradient(jnp.clip(value, low, high) - value)

    levels = {"beta": params.beta, "beta_curtailment": params.beta_curtailment}
    return params.replace(
        epsilon=moved(params.epsilon, settings.LEAST_EPSILON, jnp.inf),
        **{k: moved(v, 0, settings.MOST_BETA) for k, v in levels.items() if v is not None},
    )


def as_program(
    problem: Problem,
    params: Params,
    point: CentralPoint,
    form: Form,
    gamma_shift: Float[Array, " units"] | float = 0.0,
) -> Program:
    """The explicit program, with the cuts of `point`."""
    data = prepare(problem, _inside(params), form)
    return program.build(data, point.cuts, form, gamma_shift)._replace(tie_break=point.tie_break)


def nan_if_failed(tree: PyTree, point: CentralPoint) -> PyTree:
    """Leave no ordinary-looking derivative of a solve that failed."""
    return jax.tree.map(lambda leaf: jnp.where(point.converged, 1.0, jnp.nan) * leaf, tree)


@Compiled
def tangents(
    inputs: tuple[Problem, Params], change: PyTree, point: CentralPoint, form: Form
) -> tuple[Policy, Float[Array, ""]]:
    """The change of the policy and the energy. `change` has `None` where an input is constant."""
    varies = jax.tree.map(lambda _, d: d is not None, inputs, change, is_leaf=lambda d: d is None)
    varied, fixed = eqx.partition(inputs, varies)

    def build(varied: PyTree) -> Program:
        problem, params = eqx.combine(varied, fixed)
        return as_program(problem, params, point, form)

    # On the way in too: in reverse mode, an input that no cut touches would get a plain zero.
    dv, energy = centring.respond(point, build, varied, nan_if_failed(change, point), form)
    problem, params = inputs
    data = prepare(problem, params, form)
    # A policy is linear in the set-points and the capacities.
    policy = polish.as_policy(dv.setpoints, dv.shared[:, 0], data, form, problem)
    return nan_if_failed((policy, energy), point)


@jax.custom_jvp
def _first_order_only(inputs: Any) -> Any:
    return inputs


@_first_order_only.defjvp
def _refuse_second_order(primals: Any, _: Any) -> Any:
    raise InputError(
        "jaxwdar.solve has first derivatives only: the optimum is piecewise smooth, and its "
        "curvature sits in its kinks. Use a first-order or quasi-Newton method."
    )


def differentiable(
    run: Callable[..., Solution], form: Form, tolerance: float
) -> Callable[..., Solution]:
    """`run(problem, params, warm)`, with the derivative attached."""
    solve = jax.custom_jvp(run)

    def rule(primals: tuple, changes: tuple) -> tuple[Solution, Solution]:
        def is_zero(leaf: Any) -> bool:
            return isinstance(leaf, SymbolicZero)

        change = jax.tree.map(lambda d: None if is_zero(d) else d, changes[:2], is_leaf=is_zero)
        for name in NOT_DIFFERENTIATED:
            if getattr(change[0], name) is not None:
                raise InputError(
                    f"jaxwdar.solve is not differentiated with respect to '{name}'. Differentiate "
                    "the parameters, the capacity bounds or the network's arrays, and pass "
                    f"'{name}' through jax.lax.stop_gradient if it is meant to be constant."
                )
        inputs, warm = _first_order_only(primals[:2]), primals[2]
        require_support(inputs[0], form)
        solution = solve(*inputs, warm)
        zeros = zero_from_primal(solution, symbolic_zeros=True)
        if not jax.tree.leaves(change):
            return solution, zeros
        point, final = linearise(inputs[0], inputs[1], solution, form, tolerance)
        policy, energy = tangents(inputs, change, point, final)
        return solution, eqx.tree_at(
            lambda s: (s.policy, s.energy, s.energy_bound, s.audit.energy_kwh),
            zeros,
            (policy, energy, energy, energy),
        )

    solve.defjvp(rule, symbolic_zeros=True)
    return solve
