"""Everything that the iteration carries, and where it starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxwdar.model.arrays import Array
from jaxwdar.solver import qp, settings
from jaxwdar.solver.admm import penalties
from jaxwdar.solver.admm.cut_matrix import CutMatrix
from jaxwdar.solver.admm.cuts import EMPTY_SLOT, Cuts
from jaxwdar.solver.admm.hourly import Hard, Risk, packed
from jaxwdar.solver.admm.master import Duals, Yearly, norm
from jaxwdar.solver.admm.penalties import Scale
from jaxwdar.solver.admm.support_l1 import Support
from jaxwdar.solver.data import Common, Data, Form, cast
from jaxwdar.solver.setpoints import CORNERS, Setpoints


class Iterate(NamedTuple):
    """The variables and the multipliers, in kW and kWh whatever the penalties are."""

    x: Setpoints
    hard: Hard
    risk: Risk
    support: Support
    yearly: Yearly
    duals: Duals

    def with_cut_state(self, state: Float[Array, "hours cuts"]) -> "Iterate":
        return self._replace(risk=self.risk._replace(cuts=state))


class State(NamedTuple):
    z: Iterate
    anchor: Iterate  # where the epoch began, plus `lead` times `heading`
    heading: Iterate  # how far the epoch before it moved
    lead: Float[Array, ""]
    cuts: Cuts
    cut_penalty: Float[Array, "hours cuts"]  # zero for a cut that is not in the QP
    idle_for: Int[Array, " hours"]  # cut iterations since the hour had a risk or an active cut
    scale: Scale
    iteration: Int[Array, ""]
    epoch: Int[Array, ""]  # steps since the last restart

    @property
    def patience(self) -> Float[Array, ""]:
        """1 at first, and then growing with the iteration.

        Long epochs, a firm anchor and hours that stay in the QP are slow on most problems, but they
        are the conditions under which the iteration is known to converge.
        """
        return jnp.maximum(self.iteration / settings.PATIENT_FROM, 1).astype(self.scale.size.dtype)

    @property
    def screened_in(self) -> Bool[Array, " hours"]:
        """The hours whose cuts are in their QP."""
        return self.idle_for < settings.CONFIRMING_ROUNDS * self.patience**2

    def restarted(self, z: Iterate) -> "State":
        """The state at `z`, with no memory of the way there."""
        heading, lead = jax.tree.map(lambda a: 0 * a, (z, self.lead))
        return self._replace(z=z, anchor=z, heading=heading, lead=lead)

    def cut_multipliers(self) -> Float[Array, "hours cuts"]:
        """In kWh per unit of the row."""
        return jnp.maximum(self.z.risk.cuts, 0) * self.cut_penalty


# Which axis of each array is the hour, as a prefix of `State`.
_ITERATE_AXES = Iterate._make((2, 2, 0, 2, None, None))
_SCALE_AXES = Scale._make((None, None, 0))
HOUR_AXES = State._make((*[_ITERATE_AXES] * 3, None, 0, 0, 0, _SCALE_AXES, None, None))


def cold(data: Data, form: Form) -> State:
    """Idle inverters, with no cuts and no multipliers."""
    hours, network = data
    count, samples, coordinates = hours.samples.shape
    units = len(network.g_min)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, form.dtype)

    capacity = _first_guess(network)
    sun = jnp.stack([hours.centre[:, 0], hours.half[:, 0], zeros(count)])
    three, four = zeros(units, 3, count), zeros(units, len(CORNERS), count)
    excess, moved, radii = norm(form).sizes(samples)
    # Above the objective's slope, the price of distance leaves the samples where they are.
    prices = jnp.stack([capacity.sum() + zeros(units) if form.joint else capacity, zeros(units)], 1)
    z = Iterate(
        x=Setpoints(capacity[:, None, None] * sun[None], three),
        hard=Hard((four, four, four), Setpoints(three, three)),
        risk=Risk(zeros(count, samples + 1), zeros(count, samples + 1), zeros(count, form.cuts)),
        support=Support(zeros(units, excess, count), *[zeros(units, moved, count)] * 2),
        yearly=Yearly(capacity, prices, zeros(units), zeros(units, samples)),
        duals=Duals(zeros(units, samples + 1), zeros(units, 2, radii)),
    )
    size = penalties.sizes(capacity, network)
    return State(
        z=z,
        anchor=z,
        heading=jax.tree.map(jnp.zeros_like, z),
        lead=zeros(),
        cuts=Cuts.empty((count, form.cuts), coordinates - 1, form),
        cut_penalty=zeros(count, form.cuts),
        idle_for=jnp.full(count, settings.CONFIRMING_ROUNDS, jnp.int32),
        scale=Scale(
            zeros() + settings.PENALTY,
            jnp.where(size > 0, size, 1),
            zeros(count) + 1,
        ),
        iteration=jnp.int32(0),
        epoch=jnp.int32(0),
    )


def _first_guess(network: Common) -> Float[Array, " units"]:
    """Each unit as large as it could be alone, then all shrunk until they fit together."""
    size = penalties.size_alone(network)
    if network.ratio is not None:
        size = network.ratio * (size / network.ratio).min() * settings.START_ABOVE_PASSIVE
    rise = network.rows.p @ size
    together = jnp.where(rise > 0, penalties.headroom(network) / rise, jnp.inf).min()
    share = jnp.minimum(settings.START_ABOVE_PASSIVE * together, 1)
    return network.allowed(size * share)


def warm(earlier: State, data: Data, form: Form) -> State:
    """Another solve's state, made fit for this problem's rows, approach and bounds."""
    state = resized(cast(earlier, form.dtype), form.cuts)
    z, network = state.z, data.network
    known = state.cuts.row < len(network.rows.constant)
    risk = z.risk._replace(cuts=jnp.where(known, z.risk.cuts, 0))
    yearly = z.yearly._replace(capacity=network.allowed(z.yearly.capacity))
    if form.approach == "robust":
        risk = risk._replace(x=0 * risk.x, floor=0 * risk.floor)
        yearly = yearly._replace(prices=jnp.asarray(yearly.prices).at[:, 1].set(0))
    return state.restarted(z._replace(risk=risk, yearly=yearly))._replace(
        cuts=state.cuts._replace(row=jnp.where(known, state.cuts.row, -1)),
        iteration=jnp.int32(0),
        epoch=jnp.int32(0),
    )


def resized(state: State, cuts: int) -> State:
    """The state with a pool of at least `cuts` slots."""
    return with_pool(state, max(cuts, state.cut_penalty.shape[1]))


def with_pool(state: State, cuts: int) -> State:
    """The state with a pool of just so many slots. The cuts that are needed least are dropped."""

    def pad(array: Array, value: Array | float) -> Array:
        widths = [(0, 0), (0, max(cuts - array.shape[1], 0))] + [(0, 0)] * (array.ndim - 2)
        return jnp.pad(array[:, :cuts], widths, constant_values=value)

    z, anchor, heading = (
        it.with_cut_state(pad(it.risk.cuts, 0)) for it in (state.z, state.anchor, state.heading)
    )
    return state._replace(
        z=z,
        anchor=anchor,
        heading=heading,
        cuts=Cuts(*map(pad, state.cuts, EMPTY_SLOT)),
        cut_penalty=pad(state.cut_penalty, 0),
    )


def workspace(data: Data, form: Form) -> qp.Woodbury:
    """Room for the factorisations. It is handed from round to round, to spare the allocator."""
    count, samples, _ = data.hours.samples.shape
    units, cuts = len(data.network.g_min), form.cuts

    def room(*shape: int, dtype: str = form.dtype) -> Array:
        return jnp.ones((count, *shape), dtype)

    one, load = room(1, cuts), room(units, cuts) if form.terms == 3 else None
    sample = room(1, cuts, dtype="int32")
    matrix = CutMatrix(room(2 * units, cuts), one, load, one, one, sample, samples)
    steps = room(2 * form.terms * units + samples + 1)
    return packed(qp.Woodbury(matrix, room(cuts), steps, room(cuts), room(cuts, cuts)))
