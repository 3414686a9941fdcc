"""What stays fixed during a round: the data in the shapes that the steps want, and the metric."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxwdar.model.arrays import Array
from jaxwdar.solver import hourly, master, metric
from jaxwdar.solver.data import Data, Form, over_hours
from jaxwdar.solver.master import Moves, Year, Yearly


def each_unit(function: Callable[..., Any], year: Year) -> Callable[..., Any]:
    """A function of one unit's arrays and its `year`, for all units at once."""
    mapped = jax.vmap(
        lambda arguments, year: function(*arguments, year=year),
        in_axes=(0, master.YEAR_AXES),
        axis_name=master.UNIT_AXIS,
    )
    return lambda *arguments: mapped(arguments, year)


class Context(NamedTuple):
    data: Data
    form: Form
    year: Year
    sunshine: Array  # n × (N + 1): `sample_sums` of the energy available per kW
    terms: hourly.Terms
    steps: tuple[Moves, Yearly]

    @staticmethod
    def build(data: Data, scale: metric.Scale, form: Form) -> "Context":
        year, penalty = master.years(data, form), scale.penalty(data.hours.duration)
        sunshine = each_unit(lambda year: master.sample_sums(year.sun, year), year)()
        sunshine = over_hours(sunshine, form)
        share = metric.shares(data, form)
        steps = each_unit(
            lambda penalty, sun, year: metric.master_steps(
                penalty, year, sun, share, data.network, form
            ),
            year,
        )(penalty, sunshine)
        terms = hourly.terms(data, form, penalty, share.coupling)
        return Context(data, form, year, sunshine, terms, steps)

    def yearly_forces(self, moves: Moves, multipliers: Array, pull: Array) -> Yearly:
        """The gradients on the yearly variables, given these hours' `pull` on the capacities."""
        network = self.data.network
        forces = each_unit(partial(master.move_forces, gamma=network.gamma), self.year)(moves)
        forces = over_hours(forces.at[:, 0].add(pull), self.form)
        gather = each_unit(partial(master.yearly_forces, network=network), self.year)
        return gather(multipliers, forces, self.sunshine)
