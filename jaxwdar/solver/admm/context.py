"""What stays fixed during a round: the data in the shapes that the steps want, and the metric."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwdar.model.arrays import Array
from jaxwdar.solver.admm import hourly, master, penalties
from jaxwdar.solver.admm.support_l1 import Moves
from jaxwdar.solver.admm.year import Year, each_unit, sample_sums, years
from jaxwdar.solver.data import Data, Form, over_hours


class Context(NamedTuple):
    data: Data
    form: Form
    year: Year
    sunshine: Array  # n × (N + 1): `sample_sums` of the energy available per kW
    terms: hourly.Terms
    steps: master.Steps

    @staticmethod
    def build(data: Data, scale: penalties.Scale, form: Form) -> "Context":
        # With no curtailment the budget holds by itself, so it is given room.
        gamma = jnp.where(data.network.uncurtailed, 1, data.network.gamma)
        data = data._replace(network=data.network._replace(gamma=gamma))
        year, penalty = years(data, form), scale.penalty(data.hours.duration)
        sunshine = over_hours(each_unit(lambda year: sample_sums(year.sun, year), year)(), form)
        share = penalties.shares(data, form)
        steps = partial(penalties.master_steps, share=share, network=data.network, form=form)
        terms = hourly.terms(data, form, penalty, share.coupling)
        return Context(data, form, year, sunshine, terms, each_unit(steps, year)(penalty, sunshine))

    def per_unit(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """One of `master`'s functions, for all units at once."""
        return each_unit(partial(function, network=self.data.network, form=self.form), self.year)

    def prices(self, moves: Moves, duals: master.Duals) -> tuple[Array, Array]:
        return each_unit(partial(master.hourly_forces, form=self.form), self.year)(moves, duals)
