"""The problem as the iteration sees it: by hour, and measured across each hour's box."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwdar.model.allocation import nearest_allowed, size_ratio
from jaxwdar.model.arrays import Array, divide
from jaxwdar.model.box import Box, as_planned, own_load
from jaxwdar.model.limits import Rows, limit_rows
from jaxwdar.model.params import Params
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.settings import Options

HOUR_AXIS = "hours"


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

    @property
    def has_recourse(self) -> bool:
        return self.approach in ("wdar", "robust")


class Hours(NamedTuple):
    """Arrays whose first axis is the hour. Coordinate 0 of the `D = 1 + L` is the sun."""

    duration: Array  # zero for the dark hours that pad the year to the number of devices
    centre: Array  # D; loads as fractions of their nominal power
    half: Array  # D
    samples: Array  # N × D, each from −1 to 1 across the box
    offset: Array | None  # (N or 1) × K
    row_sun: Array | None  # K
    row_bend: Array | None = None  # K


class Common(NamedTuple):
    """What all hours share."""

    rows: Rows  # with `load` per unit of nominal power
    unit_load: Array  # n
    g_min: Array
    g_max: Array
    epsilon: Array
    beta: Array
    budget_beta: Array
    gamma: Array
    ratio: Array | None = None  # n: the capacities for a common size of 1, under an allocation

    def allowed(self, capacity: Array, weight: Array | float = 1.0) -> Array:
        """The nearest capacities that the bounds and the allocation allow."""
        return nearest_allowed(capacity, self.ratio, self.g_min, self.g_max, weight)


class Data(NamedTuple):
    hours: Hours
    network: Common


def choose_form(problem: Problem, params: Params, options: Options) -> Form:
    units = problem.n_units
    samples = 1 if params.approach == "deterministic" else problem.n_samples
    # A vertex has no more active cuts than the hour has variables that the approach leaves free.
    per_unit = {"passive": 1, "static": 2, "deterministic": 2}.get(params.approach, 6)
    most = per_unit * units + samples + settings.SPARE_CUTS // 2
    usual = min(most, math.ceil(settings.CUTS_PER_UNIT * units) + settings.SPARE_CUTS)
    roomy = problem.n_hours * most * (6 * units + samples) <= settings.ROOMY_ELEMENTS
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
    )


def vector_multiple(count: float) -> int:
    """The next multiple of eight, which fills the processor's vectors."""
    return 8 * math.ceil(count / 8)


def prepare(problem: Problem, params: Params, form: Form) -> Data:
    problem = as_planned(problem, params)
    nominal = problem.load_nominal
    outcomes = jnp.concatenate([problem.eta[..., None], problem.load / nominal[None, None]], 2)
    box = Box.around(outcomes)
    offset = problem.row_offset
    hours = Hours(
        duration=jnp.asarray(problem.durations),
        centre=box.centre,
        half=box.half_width,
        samples=divide(outcomes - box.centre[None], box.half_width[None]).swapaxes(0, 1),
        offset=offset if offset is None or offset.ndim == 3 else offset[:, None],
        row_sun=problem.row_sun,
        row_bend=problem.row_bend,
    )
    padding = form.hours - problem.n_hours
    hours = jax.tree.map(lambda a: jnp.pad(a, [(0, padding)] + [(0, 0)] * (a.ndim - 1)), hours)
    rows = limit_rows(problem, params)
    network = Common(
        rows=Rows(rows.constant, rows.p, rows.q, rows.load * nominal[None]),
        unit_load=problem.unit_load.astype(jnp.int32),
        g_min=problem.g_min,
        g_max=problem.g_max,
        epsilon=params.epsilon,
        beta=params.beta,
        budget_beta=params.budget_beta,
        gamma=params.gamma,
        ratio=size_ratio(problem, params),
    )
    return Data(hours, network)


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with its real numbers in another width."""

    def convert(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def own(coordinates: Array, network: Common) -> Array:
    """Each unit's own load (… × n) out of an array over the `D` coordinates."""
    return own_load(coordinates[..., 1:], network.unit_load)


def has_width(data: Data, form: Form) -> tuple[Array, Array]:
    """Where a set-point can have a slope: in the sun (T × 1), and in the unit's load (T × n)."""
    half = data.hours.half
    return half[:, :1] > 0, (own(half, data.network) > 0) & form.has_recourse


def excess_weight(beta: Array, samples: int) -> Array:
    """The weight of each `s_i` in (35). Above 1 it changes nothing but the conditioning."""
    return jnp.minimum(1 / (beta * samples), 1)


def over_hours(tree: Any, form: Form, combine: Any = jax.lax.psum) -> Any:
    """Finish a reduction over the hours across the devices that hold them."""
    return tree if form.devices == 1 else combine(tree, HOUR_AXIS)
