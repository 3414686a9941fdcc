"""The problem as the iteration sees it: by hour, and measured across each hour's box."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxwdar.model.allocation import nearest_allowed, size_ratio
from jaxwdar.model.arrays import Array, Scalar, is_traced, map_in_blocks
from jaxwdar.model.box import as_planned, own_load
from jaxwdar.model.hours import Hours, Monitored, hours_of, rows_per_nominal, with_load_peaks
from jaxwdar.model.limits import Rows
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.settings import Options

HOUR_AXIS = "hours"
TAIL_STEP = 16  # samples; coarse, so that a sweep over β seldom changes a shape


class Form(NamedTuple):
    """What is fixed at compile time."""

    approach: str
    norm: str
    joint: bool
    inscribed: bool
    hours: int  # with the padding
    cuts: int
    devices: int
    dtype: str
    heavy: bool  # whether iterating takes far longer than compiling
    terms: int = 3  # of each set-point: 2 if no unit responds to a load of its own

    @property
    def has_recourse(self) -> bool:
        return self.approach in ("wdar", "robust")


class Common(NamedTuple):
    """What all hours share."""

    rows: Rows  # with `load` per unit of nominal power
    unit_load: Int[Array, " units"]
    g_min: Float[Array, " units"]
    g_max: Float[Array, " units"]
    epsilon: Scalar
    beta: Scalar
    budget_beta: Scalar
    gamma: Scalar
    ratio: Float[Array, " units"] | None = None  # under an allocation, the capacities at size 1
    # At γ = 0 the budget has no interior, and its multiplier no bound. But a curtailment that is
    # never negative, and zero in the mean, is zero all over the box, so output follows the sun.
    uncurtailed: Bool[Array, ""] | bool = False

    def monitored(self, form: Form) -> Monitored:
        return Monitored.of(self.rows, self.unit_load, form.norm)

    def allowed(self, capacity: Float[Array, " units"], weight: Array | float = 1.0) -> Array:
        """The nearest capacities that the bounds and the allocation allow."""
        return nearest_allowed(capacity, self.ratio, self.g_min, self.g_max, weight)


class Data(NamedTuple):
    hours: Hours
    network: Common


DATA_AXES = Data._make((0, None))


def choose_form(problem: Problem, params: Params, options: Options) -> Form:
    """The shapes and choices that a solve of this problem is compiled for."""
    units = problem.n_units
    samples = 1 if params.approach == "deterministic" else problem.n_samples
    own_loads = is_traced(problem.unit_load) or bool(np.any(np.asarray(problem.unit_load) >= 0))
    terms = 3 if own_loads and params.has_recourse else 2
    most = vertex_cuts(problem, params.approach, terms)
    free = most - settings.SPARE_CUTS
    # Every sample in the CVaR's tail needs cuts of its own.
    tail = (
        0 if is_traced(params.beta) else round(float(params.beta) * samples / TAIL_STEP) * TAIL_STEP
    )
    rated = 0 if problem.z0 is None else settings.RATING_CUTS * units
    usual = max(settings.CUTS_PER_VARIABLE * free, samples + max(settings.SPARE_CUTS, rated)) + tail
    roomy = problem.n_hours * most * free <= settings.ROOMY_ELEMENTS
    return Form(
        approach=params.approach,
        norm=params.norm,
        joint=params.master == "joint",
        inscribed=problem.inscribed,
        hours=problem.n_hours + -problem.n_hours % options.devices,
        cuts=options.cuts or vector_multiple(most if roomy else usual),
        devices=options.devices,
        heavy=problem.n_hours * units >= settings.HEAVY_UNIT_HOURS,
        dtype="float32" if options.tolerance >= settings.SINGLE_PRECISION_FROM else "float64",
        terms=terms,
    )


def vertex_cuts(problem: Problem, approach: str, terms: int) -> int:
    """A pool that no vertex can overfill: one cut for each free variable of the hour, and more."""
    per_unit = {"passive": 1, "static": 2, "deterministic": 2}.get(approach, 2 * terms)
    samples = 1 if approach == "deterministic" else problem.n_samples
    return per_unit * problem.n_units + samples + 1 + settings.SPARE_CUTS


def vector_multiple(count: float) -> int:
    """The next multiple of eight, which fills the processor's vectors."""
    return 8 * math.ceil(count / 8)


def prepare(problem: Problem, params: Params, form: Form) -> Data:
    """The problem by hour, padded with dark hours to the number of devices."""
    problem = as_planned(problem, params)
    padding = form.hours - problem.n_hours
    hours = jax.tree.map(
        lambda a: jnp.pad(a, [(0, padding)] + [(0, 0)] * (a.ndim - 1)), hours_of(problem)
    )
    network = Common(
        rows=rows_per_nominal(problem, params),
        unit_load=problem.unit_load.astype(jnp.int32),
        g_min=problem.g_min,
        g_max=problem.g_max,
        epsilon=params.epsilon,
        beta=params.beta,
        budget_beta=params.budget_beta,
        gamma=params.gamma,
        ratio=size_ratio(problem, params),
        uncurtailed=(params.approach == "passive") | (params.gamma == 0) & (problem.eta.max() <= 1),
    )
    return Data(hours, network)


def for_iterating(data: Data, form: Form) -> Data:
    """The data in the iteration's precision, with the peaks that the adversary screens rows by."""
    hours, network = cast(data, form.dtype)
    monitored = network.monitored(form)
    block = monitored.wide_block(hours.samples.shape[1])
    with jax.default_matmul_precision("highest"):
        peaks = map_in_blocks(
            lambda hour: with_load_peaks(hour, monitored).load_peaks, hours, block
        )
    return Data(hours._replace(load_peaks=peaks), network)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with its real numbers in another width."""

    def convert(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def own(
    coordinates: Float[Array, "*batch coordinates"], network: Common | Monitored
) -> Float[Array, "*batch units"]:
    """Each unit's own load out of an array over all coordinates."""
    return own_load(coordinates[..., 1:], network.unit_load)


def has_width(data: Data, form: Form) -> tuple[Array, Array]:
    """Where a set-point can have a slope: in the sun (T × 1), and in the unit's load (T × n)."""
    half = data.hours.half
    return half[:, :1] > 0, (own(half, data.network) > 0) & form.has_recourse


def excess_weight(beta: Scalar, samples: int) -> Array:
    """The weight of each `s_i` in (35). Above 1 it changes nothing but the conditioning."""
    return jnp.minimum(1 / (beta * samples), 1)


def over_hours(tree: Any, form: Form, combine: Any = jax.lax.psum) -> Any:
    """Finish a reduction over the hours across the devices that hold them."""
    return tree if form.devices == 1 else combine(tree, HOUR_AXIS)
