"""A first iterate for a long horizon, from a few cut iterations on its representative hours.

The other hours are given no duration, so the same compiled program serves, and skips them. Then
each hour takes over the set-points, the multipliers and the cuts of the one most like it.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxwdar.model.arrays import along, on_accelerator
from jaxwdar.model.box import Box
from jaxwdar.model.problem import Problem
from jaxwdar.solver import settings
from jaxwdar.solver.admm.state import HOUR_AXES, Iterate, State
from jaxwdar.solver.coarse.hours import most_alike, representative_hours
from jaxwdar.solver.data import Form


def is_worthwhile(problem: Problem) -> bool:
    """An accelerator does all the work of an hour even if it has no duration."""
    return problem.n_hours >= settings.COARSE_FROM and not on_accelerator()


def head_start(
    problem: Problem, form: Form, iterate: Callable[[np.ndarray], State | None]
) -> State | None:
    """The state to start from, or `None` if the representative hours have no solution.

    Args:
        problem: The whole problem, as its approach plans it.
        form: What is fixed at compile time.
        iterate: Runs the cut iterations from a cold start, with these durations of the hours.
    """
    padding = (0, form.hours - problem.n_hours)
    whole, eta = np.pad(problem.durations, padding), np.pad(problem.eta, [(0, 0), padding])
    count = round(settings.COARSE_SHARE * problem.n_hours)
    chosen, stands_for = representative_hours(problem, count)
    # As a short horizon of ordinary hours, so that the prices of distance keep their scale.
    shrink = len(chosen) / problem.n_hours
    duration = np.zeros(form.hours, form.dtype)
    duration[chosen] = shrink * stands_for
    if (coarse := iterate(duration)) is None:
        return None
    source = np.append(most_alike(problem, chosen), np.arange(problem.n_hours, form.hours))
    longer = np.divide(whole, duration[source], out=np.ones(form.hours), where=whole > 0)
    state = along(HOUR_AXES, lambda axis, a: a if axis is None else a.take(source, axis), coarse)
    box = Box.around(eta)
    state = _with_own_samples(state, eta, box, source)
    z = _for_own_sun(_weighted(state.z, longer), box, source)
    tail = {name: getattr(z.yearly, name) / shrink for name in ("threshold", "excess")}
    z = z._replace(yearly=z.yearly._replace(**tail))
    state = state.restarted(z)._replace(cut_penalty=state.cut_penalty * longer[:, None])
    state = state._replace(iteration=np.zeros(()), epoch=np.zeros(()))
    return jax.tree.map(lambda new, old: np.array(new, old.dtype), state, coarse)


def _with_own_samples(
    state: State,
    eta: Float[np.ndarray, "samples hours"],
    box: Box,
    source: Int[np.ndarray, " hours"],
) -> State:
    """The cuts and the `s`, moved to the samples that rank alike in their hour's sun."""
    cuts, risk = state.cuts, state.z.risk
    sun = ((eta - box.centre[None]) / np.where(box.half_width > 0, box.half_width, 1)[None]).T
    order = np.argsort(sun, axis=1).astype(cuts.sample.dtype)
    own = np.take_along_axis(order, np.argsort(order, axis=1)[source], 1)
    before = np.asarray(cuts.sample)
    sample = np.take_along_axis(own, before, 1)
    unmoved = np.isclose(cuts.sun, np.take_along_axis(sun[source], before, 1), atol=1e-5)
    at = np.where(unmoved, np.take_along_axis(sun, sample, 1), cuts.sun)
    columns = np.pad(1 + np.argsort(own, axis=1), [(0, 0), (1, 0)])
    x, floor = (np.take_along_axis(part, columns, 1) for part in (risk.x, risk.floor))
    return state._replace(
        z=state.z._replace(risk=risk._replace(x=x, floor=floor)),
        cuts=cuts._replace(sample=sample, sun=at),
    )


def _weighted(z: Iterate, longer: Float[np.ndarray, " hours"]) -> Iterate:
    """An hour's multipliers are in proportion to its duration."""

    def scaled(tree: Any) -> Any:
        return jax.tree.map(lambda a: a * longer, tree)

    return z._replace(
        hard=scaled(z.hard),
        risk=z.risk._replace(floor=z.risk.floor * longer[:, None]),
        support=scaled(z.support)._replace(excess=z.support.excess),
    )


def _for_own_sun(z: Iterate, box: Box, source: Int[np.ndarray, " hours"]) -> Iterate:
    """Output follows the hour's own sun, unless the network is holding it back."""
    sun = np.stack([box.centre, box.half_width, 0 * box.centre])
    change = z.yearly.capacity[:, None, None] * (sun - sun[:, source])[None]
    return z._replace(x=z.x._replace(p=z.x.p + change * ~(z.risk.cuts > 0).any(1)))
