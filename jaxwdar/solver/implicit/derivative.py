"""The implicit derivative of a solve, as JAX's forward rule; reverse mode is its transpose."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxwdar.errors import InputError
from jaxwdar.model.arrays import Array
from jaxwdar.model.params import Params
from jaxwdar.model.policy import Policy
from jaxwdar.model.problem import Problem
from jaxwdar.solver import memory
from jaxwdar.solver.admm import polish
from jaxwdar.solver.admm.state import State
from jaxwdar.solver.compiling import Compiled
from jaxwdar.solver.data import Form, cast, prepare
from jaxwdar.solver.implicit import centring, program
from jaxwdar.solver.implicit.centring import Smoothed
from jaxwdar.solver.implicit.program import Program
from jaxwdar.solver.setpoints import Setpoints
from jaxwdar.solver.solution import SOLVED, Solution

# The samples also set the box and the cuts' points, which the derivative holds fixed.
NOT_DIFFERENTIATED = ("eta", "load", "load_nominal", "duration")


def require_support(problem: Problem, form: Form) -> None:
    if form.norm != "l1" or form.joint:
        raise InputError(
            "Derivatives are available for the l1 norm with the separable master. Choose those, "
            "or compare two solves."
        )
    memory.require(memory.needed_for_derivative(problem, form), problem, "The derivative")


def as_program(
    problem: Problem, params: Params, state: State, form: Form, gamma_shift: Array = 0.0
) -> Program:
    shift = gamma_shift + jnp.zeros(problem.n_units)
    held = cast(state.cuts, jnp.float64)
    return program.build(prepare(problem, params, form), held, form, shift)


@Compiled
def linearise(problem: Problem, params: Params, solution: Solution, form: Form) -> Smoothed:
    """The smoothed optimum beside a solution. Unless both are sound, it is marked unconverged."""

    @jax.custom_batching.sequential_vmap
    def one(problem: Problem, params: Params, state: State, solved: Array) -> Smoothed:
        coefficients = as_program(problem, params, state, form)
        return centring.smooth(state, prepare(problem, params, form), coefficients, solved, form)

    return one(problem, params, solution.state, solution.status_code == SOLVED)


def poison(point: Smoothed) -> Array:
    """A factor that leaves no ordinary-looking derivative of a solve that failed."""
    return jnp.where(point.converged, 1.0, jnp.nan)


@Compiled
def tangents(
    inputs: tuple[Problem, Params], change: Any, state: State, point: Smoothed, form: Form
) -> tuple[Policy, Array]:
    """The change of the policy and the energy. `change` has `None` where an input is constant."""
    varies = jax.tree.map(lambda _, d: d is not None, inputs, change, is_leaf=lambda d: d is None)
    # On the way in too: in reverse mode, an input that no cut touches would get a plain zero.
    change = jax.tree.map(lambda d: poison(point) * d, change)
    varied, fixed = eqx.partition(inputs, varies)

    def build(varied: Any) -> Program:
        problem, params = eqx.combine(varied, fixed)
        return as_program(problem, params, state, form)

    coefficients, moved = jax.jvp(build, (varied,), (change,))
    dv, energy = centring.respond(point, coefficients, moved, form)
    problem, params = inputs
    local = dv.local.transpose(1, 2, 0)
    x = Setpoints(local[:, program.P], local[:, program.Q])
    data = prepare(problem, params, form)
    # A policy is linear in the set-points and the capacities.
    policy = polish.as_policy(x, dv.shared[:, 0], data, form, problem)
    return jax.tree.map(lambda d: poison(point) * d, (policy, energy))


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
        final = form._replace(cuts=solution.state.cut_penalty.shape[1], devices=1)
        point = linearise(*inputs, solution, final)
        moved = tangents(inputs, change, solution.state, point, final)
        return solution, eqx.tree_at(lambda s: (s.policy, s.energy), zeros, moved)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve
