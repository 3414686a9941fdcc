"""What stays fixed between two sets of cuts: the data as the steps want it, and the metric."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxwdar.model.arrays import Array
from jaxwdar.solver.admm import hourly, master, penalties
from jaxwdar.solver.admm.support_l1 import Support
from jaxwdar.solver.admm.year import Year, each_unit, sample_sums, years
from jaxwdar.solver.data import Data, Form, over_hours


class Context(NamedTuple):
    data: Data
    form: Form
    year: Year
    sunshine: Float[Array, "units samples+1"]  # the coefficients of the budget's rows on G
    terms: hourly.Terms
    steps: master.Steps

    @staticmethod
    def build(
        data: Data, scale: penalties.Scale, counted: Bool[Array, " hours"], form: Form
    ) -> "Context":
        """The budget sees the curtailment of the `counted` hours only; the others have none.

        That is a relaxation, so the dual bound holds. It lets the budget's multiplier take a step
        fit for the hours that answer it, which may be very few.
        """
        hours, network = data
        # With no curtailment at all the budget holds by itself, so it is given room.
        network = network._replace(gamma=jnp.where(network.uncurtailed, 1, network.gamma))
        data = Data(hours, network)
        year = years(data, form)._replace(counted=counted.astype(form.dtype))
        share = penalties.shares(data, counted, form)
        weight = jnp.where(counted, 1, share.resting)
        penalty = scale.penalty(hours.duration) * weight[None]
        sunshine = each_unit(lambda year: sample_sums(master.budget_sun(year, network), year), year)
        sums = over_hours(sunshine(), form)
        steps = partial(penalties.master_steps, share=share, network=network, form=form)
        terms = hourly.terms(data, form, penalty, share.coupling)
        return Context(data, form, year, sums, terms, each_unit(steps, year)(penalty, sums))

    def per_unit(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """One of `master`'s functions, for all units at once."""
        return each_unit(partial(function, network=self.data.network, form=self.form), self.year)

    def master_gradient(self, support: Support, duals: master.Duals) -> tuple[Array, Array]:
        return each_unit(partial(master.hourly_gradient, form=self.form), self.year)(support, duals)
