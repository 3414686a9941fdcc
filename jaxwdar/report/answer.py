"""The answer of an assessment in plain words: how much, where, at what risk, and what limits it."""

import numpy as np

from jaxwdar.model.allocation import size_ratio
from jaxwdar.results.tables import depth_text, energy_name, load_caveat
from jaxwdar.study.assessment import Assessment
from jaxwdar.study.case import LIMIT_PHRASES, Case
from jaxwdar.study.limits.existing import allowance_warning
from jaxwdar.study.volt_var.assessment import CurveAssessment
from jaxwdar.study.wording import amount, counted, percent, worth_text
from jaxwdar.text import listed

NAMED_UNITS = 3
NAMED_LIMITING = 8
BUILT = 0.01  # a unit smaller than this share of the mean gets, in effect, no PV
UNIT_PHRASES = {
    "budget": "the curtailment budget of {}",
    "ceiling": "the size ceiling of {}",
    "floor": "the smallest size of {}",
}
KIND_NAMES = {
    "v_max": "upper voltage limits",
    "v_min": "lower voltage limits",
    "thermal": "ratings",
    "unbalance": "unbalance limits",
    "export": "the export limit",
    "other": "further limits",
    "budget": "curtailment budgets",
    "ceiling": "size ceilings",
    "floor": "smallest sizes",
}
PROMISES = {
    "robust": "The limits hold for any sun and load within the range of the training samples.",
    "volt-var": "In AC, no hour breaks a limit in more than β of the training samples.",
    "deterministic": "The limits hold for the forecast alone: the risk has no bound.",
}
RELAXED = (
    "The feeder already breaks some limits without new PV: there, only making it worse counts as "
    "breaking them."
)


def headline(found: Assessment) -> str:
    name = found.case.name
    if found.capacity_kw is None:
        return f"{name}: no PV sizes meet the limits"
    size = amount(found.capacity_kw)
    if found.status == "not_converged":
        return f"{name}: no answer yet; the last iterate has {size} kW"
    if failure := _ac_failure(found):
        return f"{name}: {size} kW of new PV fails the AC test, which {failure}"
    about = "about " * (found.status == "estimate")
    if (each := _common_size(found)) is not None:
        return f"{name} can host {about}{each}: {size} kW of new PV in all"
    return f"{name} can host {about}{size} kW of new PV"


def _ac_failure(found: Assessment) -> str:
    """What the AC test finds in more hours than β allows, whether or not the study limits it."""
    if found.test is None or (ac := found.test.ac) is None:
        return ""
    beta, faults = found.case.study.beta, []
    if ac.violation_share > beta:
        faults.append(f"breaks a limit in {percent(ac.violation_share)} of the hours")
    if "thermal" in ac.breaches and ac.breaches["thermal"].share > beta:
        faults.append(f"loads a branch to {100 * (ac.extremes['highest_loading'] or 0):.0f} %")
    return " and ".join(faults)


def _common_size(found: Assessment) -> str | None:
    """Such as "7.3 kW at each of 55 candidates", if the allocation gives one figure for all."""
    problem, params = found.case.problem, found.case.study.params
    if (ratio := size_ratio(problem, params)) is None or found.capacity_kw is None:
        return None
    unit = "kW" if params.allocation == "equal" else "kW per kW of nominal load"
    unit = unit if problem.size_ratio is None else "kW times its size_ratio"
    size = amount(found.capacity_kw / float(ratio.sum()))
    return f"{size} {unit} at each of {counted(problem.n_units, 'candidate')}"


def spread(found: Assessment) -> str:
    """How unequal the sizes are; or, where all share one size, which units hold it back."""
    if found.limiting_units:
        return f"The customers that limit it: {listed(found.limiting_units, NAMED_LIMITING)}."
    sizes = np.array(list(found.capacities.values()))
    if _common_size(found) is not None or len(sizes) < 2 or not sizes.sum() > 0:
        return ""
    low, middle, high = map(amount, np.quantile(sizes, [0, 0.5, 1]).tolist())
    text = f"Sizes run from {low} to {high} kW, with a median of {middle}."
    half = np.searchsorted(np.cumsum(-np.sort(-sizes)), sizes.sum() / 2) + 1
    return (
        f"{text} Half of the capacity goes to {half:,} of the {len(sizes):,} candidates. For a "
        "share that every one can have, use --allocation equal or proportional."
    )


def plain_answer(found: Assessment) -> dict[str, str]:
    """A paragraph for each question. A run that was not solved promises nothing."""
    if not found.has_policy:
        return {}
    answer = {"How much": _how_much(found), "Where": _where(found)}
    if found.status == "not_converged":
        return answer
    risk = " ".join([_risk(found), *load_caveat(found.case)])
    return answer | {"At what risk": risk, "What limits it": _limits(found)}


def _how_much(found: Assessment) -> str:
    assert found.capacity_kw is not None and found.energy_kwh is not None
    text = (
        f"{amount(found.capacity_kw)} kW in all, with a {energy_name(found.case)} of "
        f"{amount(found.energy_kwh)} kWh over the hours studied."
    )
    if found.test is None:
        return text
    return (
        f"{text} In the test years it exports {amount(float(found.test.energy_kwh.mean()))} kWh a "
        f"year, and curtails {percent(found.test.curtailed_share)} of what the sun offers."
    )


def _where(found: Assessment) -> str:
    sizes = found.capacities
    least = BUILT * sum(sizes.values()) / len(sizes)
    built = sorted((name for name in sizes if sizes[name] > least), key=lambda name: -sizes[name])
    if not built:
        return "No candidate gets any PV."
    if (each := _common_size(found)) is not None:
        return f"{each}. {spread(found)}".strip()
    names = listed([f"{name} ({amount(sizes[name])} kW)" for name in built], NAMED_UNITS)
    where = f"At {len(built):,} of {counted(len(sizes), 'candidate')}: {names}."
    return f"{where} {spread(found)}".strip()


def _promise(case: Case) -> str:
    study = case.study
    relaxed = allowance_warning(case, study.params)
    promise = PROMISES.get(
        study.approach,
        f"In the model, each hour's chance of breaking a limit "
        f"({study.v_min:g} to {study.v_max:g} p.u."
        f"{', and the further limits' * (case.problem.z0 is not None)}) is at most "
        f"{100 * study.beta:g} %, for any weather and load within ε = {study.epsilon:g} of the "
        "training samples.",
    )
    return f"{promise} {RELAXED}" if relaxed else promise


def _risk(found: Assessment) -> str:
    if found.status == "estimate":
        return "An estimate bounds the risk in its representative hours alone. Run without --quick."
    test, promise = found.test, _promise(found.case)
    if test is None:
        return f"{promise} No test years check this."
    replay, model = test.truest, "an AC power flow" if test.ac else "the linear model"
    seen = f"In {counted(len(test.years), 'test year')}, {model} breaks"
    if not replay.violation_share:
        return f"{promise} {seen} none of the study's limits."
    text = f"{promise} {seen} a limit in {percent(replay.violation_share)} of the hours."
    if (voltage := replay.breaches["voltage"]).worst:
        text += f" The worst voltage is {depth_text(voltage)} beyond its limit, at {voltage.where}."
    return text


def _limits(found: Assessment) -> str:
    if isinstance(found, CurveAssessment):
        return found.limit
    if not found.reliefs:
        return "No limit was found to bind."
    first = found.reliefs[0]
    phrase = (LIMIT_PHRASES | UNIT_PHRASES)[first.kind].format(first.place)
    when = f" in {counted(len(first.hours), 'hour')}" if first.hours else ""
    text = f"{phrase[0].upper()}{phrase[1:]} binds{when}."
    if worth := worth_text(first):
        step = (
            f"{100 * first.step:g} point"
            if first.kind == "budget"
            else f"{first.step:g} {first.unit}"
        )
        text += f" Relieving it by {step.strip()} would bring {worth}."
    kinds = dict.fromkeys(KIND_NAMES[relief.kind] for relief in found.reliefs[1:])
    return f"{text} Also binding: {', '.join(kinds)}." if kinds else text
