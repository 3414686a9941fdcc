"""How units that follow their curves fare in the training years, in the AC flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxwdar.study.ac.acting import through_the_days
from jaxwdar.study.case import Case
from jaxwdar.study.limits.rows import ac_rows
from jaxwdar.study.volt_var.curves import CurveFollowers


class TrainingRun(NamedTuple):
    """Some hours of every training sample."""

    risk: Float[np.ndarray, " hours"]
    """The CVaR over the samples of the worst limit row; infinite where a flow has no solution."""
    row: Int[np.ndarray, " hours"]
    """The row that is worst in the hour's worst sample."""
    budget: Float[np.ndarray, " units"]
    """The CVaR of the curtailment beyond γ, as a share of the unit's mean available energy."""
    energy_kwh: float
    """The mean over the samples, of all units."""


def cvar(losses: np.ndarray, beta: float) -> np.ndarray:
    """The mean of the worst share `beta` of equally likely losses, along the first axis."""
    tail = beta * len(losses)
    weights = np.clip(tail - np.arange(len(losses)), 0, 1) / tail
    return weights[weights > 0] @ -np.sort(-losses, axis=0)[weights > 0]


def run_training(case: Case, units: CurveFollowers) -> TrainingRun:
    """Run the flow in every hour and training sample of `case`.

    The limits are the problem's own rows, so they are the same as for every other approach.
    """
    problem, params = case.problem, case.study.params
    eta, load = np.asarray(problem.eta), np.asarray(problem.load)
    exported = np.zeros((problem.n_samples, problem.n_units))
    worst, row = np.empty(eta.shape), np.empty(problem.n_hours, int)
    without = through_the_days(case, params, None, eta, load, loading=False, rough=True)
    for step in through_the_days(case, params, units, eta, load, loading=False, rough=True):
        values = ac_rows(case, params, step.flow)
        if case.allowance is not None:
            # Under "no-worse" a limit is the study's allowance, or the hour's own state without PV.
            values -= np.fmax(ac_rows(case, params, next(without).flow), case.allowance[step.hours])
        worst[:, step.hours] = highest = np.nan_to_num(values.max(axis=2), nan=np.inf)
        row[step.hours] = values[highest.argmax(axis=0), np.arange(len(step.hours))].argmax(axis=1)
        exported += np.einsum("shu,h->su", step.p, problem.durations[step.hours])
    available = np.outer(problem.eta @ problem.durations, units.capacity_kw)
    beyond = cvar((1 - params.gamma) * available - exported, params.budget_beta)
    return TrainingRun(
        cvar(worst, params.beta),
        row,
        beyond / np.maximum(available.mean(axis=0), np.finfo(float).tiny),
        float(exported.sum(axis=1).mean()),
    )
