"""What makes the explicit program's rows and variables comparable, each in its own units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxwdar.model.arrays import Array, divide
from jaxwdar.solver.admm.cuts import Cuts
from jaxwdar.solver.data import Data, Form, has_width
from jaxwdar.solver.implicit import program as lp
from jaxwdar.solver.implicit import settings
from jaxwdar.solver.implicit.program import Constraints, Variables


class Scales(NamedTuple):
    """They broadcast against the rows, or the variables."""

    slack: Constraints  # a row's change when the units change by their size
    energy: Constraints  # what is at stake in a row, kWh: its `slack × multiplier` over κ
    metric: Variables  # the energy of a change, over its square
    free: Variables  # 1, or 0 for a variable that is held at zero
    by_limit: Float[Array, " rows"]  # the `slack` of a cut of each limit row

    def with_cuts(self, held: Cuts) -> "Scales":
        """The scales for another pool."""
        by_cut = jnp.asarray(self.by_limit)[held.row]
        return self._replace(slack=self.slack._replace(cuts=by_cut))


def scales_of(data: Data, held: Cuts, size: Float[Array, " units"], form: Form) -> Scales:
    """The scales for units of this `size`, in kW."""
    hours, limits = data.hours, data.network.rows
    dt = jnp.where(hours.duration > 0, hours.duration, hours.duration.mean())
    count, units, rows = hours.samples.shape[1], len(size), len(lp.local_matrix(form))
    local = jnp.asarray(size)[None, :, None]
    # Every hour's μ press on one λ, so each is smoothed less as the year gets longer.
    emphasis = np.where(np.arange(rows) < rows - lp.MOVE_ROWS, 1, len(dt) ** -0.5)

    norms = jnp.sqrt((limits.p**2 + limits.q**2) @ size**2)
    in_use = jnp.where(held.row >= 0, norms[held.row], 0)
    typical = jnp.where(in_use.any(), divide(in_use.sum(), (in_use > 0).sum()), 1)
    hourly = dt[:, None] * size.mean()
    spread = jnp.sqrt((dt**2).sum()) * size[:, None]
    is_size = np.arange(count + 4)[None] < 2
    is_price = ~is_size & (np.arange(count + 4)[None] < 4)
    slack = Constraints(
        local=local,
        cuts=typical,
        risk=typical,
        yearly=spread,
        bounds=jnp.where(is_size | is_price, size[:, None], spread),
    )
    energy = Constraints(
        local=local * (dt[:, None] * emphasis[None])[:, None],
        cuts=hourly,
        risk=hourly,
        yearly=spread,
        bounds=jnp.where(is_price, size[:, None], spread),
    )

    by_sun, by_load = has_width(data, form)
    yes, by_year = jnp.ones_like(by_load), jnp.ones((units, count + 1))
    reactive = [yes & (form.approach != "passive"), yes & by_sun & form.has_recourse, by_load]
    robust = form.approach == "robust"
    free = Variables(
        local=jnp.stack([*[yes] * 7, yes & by_sun, by_load, *reactive], axis=2),
        risk=jnp.full((len(dt), count + 1), not robust),
        shared=jnp.tile(jnp.array([1, 1, not robust]), (units, 1)),
        tail=by_year,
    )
    metric = Variables(
        local=dt[:, None, None] / local,
        risk=hourly / typical**2,
        shared=jnp.array([[dt.sum(), 1, 1]]) / size[:, None],
        tail=1 / spread,
    )
    metric = jax.tree.map(lambda part, like: jnp.broadcast_to(part, like.shape), metric, free)
    free = jax.tree.map(lambda part: part.astype(float), free)
    by_limit = jnp.maximum(norms, settings.LEAST_CUT_NORM * typical)
    return Scales(slack, energy, metric, free, by_limit).with_cuts(held)
