"""The implicit derivative of a solve, as JAX's forward rule; reverse mode is its transpose."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Float, PyTree

from jaxwdar.errors import InputError
from jaxwdar.model import tracing
from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import memory
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import Form, prepare
from jaxwdar.solver.ending import polish
from jaxwdar.solver.implicit import centring, program, settings, start
from jaxwdar.solver.implicit.centring import CentralPoint
from jaxwdar.solver.implicit.program import Program
from jaxwdar.solver.setpoints import Setpoints
from jaxwdar.solver.solution import SOLVED, Solution

# The samples also set the box and the cuts' points, which the derivative holds fixed.
NOT_DIFFERENTIATED = ("eta", "load", "load_nominal", "duration", "size_ratio")


def require_support(problem: Problem, form: Form) -> None:
    """Raise `InputError` for a model that has no derivative, or one that would not fit."""
    if form.norm != "l1" or form.joint:
        raise InputError(
            "Derivatives are available for the l1 norm with the separable master. Choose those, "
            "or compare two solves."
        )
    memory.require(memory.needed_for_derivative(problem, form), problem, "The derivative")


def form_at(state: State, form: Form) -> Form:
    """The form on one device, with the hours and the cuts that the solve ended with."""
    hours, cuts = start.limit_of_cuts(state).shape
    return form._replace(hours=hours, cuts=cuts, devices=1)


def as_program(
    problem: Problem,
    params: Params,
    state: State,
    form: Form,
    gamma_shift: Float[Array, " units"] | float = 0.0,
) -> Program:
    """The explicit program, with the cuts of `state`."""
    data, shift = prepare(problem, params, form), gamma_shift + jnp.zeros(problem.n_units)
    return program.build(data, start.held_cuts(state), start.cut_rows, form, shift)


@Compiled
def linearise(problem: Problem, params: Params, solution: Solution, form: Form) -> CentralPoint:
    """The central point beside a solution. Unless both are sound, it is marked unconverged."""

    @tracing.in_turn
    def one(problem: Problem, params: Params, solution: Solution) -> CentralPoint:
        state, data = solution.state, prepare(problem, params, form)
        explicit = as_program(problem, params, state, form)
        first = start.from_admm(state, data, explicit, form)
        point = centring.centre(first, data, explicit, solution.status_code == SOLVED, form)
        # Far from the solution its cuts mean nothing, as when it is that of other parameters.
        apart = jnp.abs(program.energy(point.v, explicit) - solution.energy)
        near = apart <= settings.FARTHEST * first.size.sum() * data.hours.duration.sum()
        return point._replace(converged=point.converged & near)

    return one(problem, params, solution)


def nan_if_failed(tree: PyTree, point: CentralPoint) -> PyTree:
    """Leave no ordinary-looking derivative of a solve that failed."""
    return jax.tree.map(lambda leaf: jnp.where(point.converged, 1.0, jnp.nan) * leaf, tree)


@Compiled
def tangents(
    inputs: tuple[Problem, Params], change: PyTree, state: State, point: CentralPoint, form: Form
) -> tuple[Policy, Float[Array, ""]]:
    """The change of the policy and the energy. `change` has `None` where an input is constant."""
    varies = jax.tree.map(lambda _, d: d is not None, inputs, change, is_leaf=lambda d: d is None)
    varied, fixed = eqx.partition(inputs, varies)

    def build(varied: PyTree) -> Program:
        problem, params = eqx.combine(varied, fixed)
        return as_program(problem, params, state, form)

    # On the way in too: in reverse mode, an input that no cut touches would get a plain zero.
    dv, energy = centring.respond(point, build, varied, nan_if_failed(change, point), form)
    problem, params = inputs
    local = dv.local.transpose(1, 2, 0)
    x = Setpoints(local[:, program.P], local[:, program.Q])
    # A policy is linear in the set-points and the capacities.
    policy = polish.as_policy(x, dv.shared[:, 0], prepare(problem, params, form), form, problem)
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


def differentiable(run: Callable[..., Solution], form: Form) -> Callable[..., Solution]:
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
        final = form_at(solution.state, form)
        point = linearise(*inputs, solution, final)
        policy, energy = tangents(inputs, change, solution.state, point, final)
        return solution, eqx.tree_at(
            lambda s: (s.policy, s.energy, s.energy_bound, s.audit.energy_kwh),
            zeros,
            (policy, energy, energy, energy),
        )

    solve.defjvp(rule, symbolic_zeros=True)
    return solve
