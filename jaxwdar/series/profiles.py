"""Give each of a feeder's loads its profile: a meter, its own shape or its nominal power."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.series.calendar import HOURS
from jaxwdar.series.meters.plausibility import check_evidence, check_sizes
from jaxwdar.series.meters.years import Meter
from jaxwdar.series.tables.files import some
from jaxwdar.series.types import Description, Loads, Shape
from jaxwdar.series.years import Years

_KINDS = re.compile(r"^(?:(?:load|bus|node|meter|customer|house|ld)(?![^\W\d_])[\W_]*)+")
_YEARLY_HOURS = 52 * 7 * 24
_IMPLAUSIBLE = 50  # times the nominal power, either way


@dataclass(frozen=True, eq=False)
class Profile:
    """kW is `scale` times the values, so that many loads can share one array."""

    years: Years
    scale: float = 1.0
    recorded: bool = True  # false for a constant, a synthetic year or a shape that repeats


def one_year(values: np.ndarray) -> Years:
    """8,760 hourly values that belong to no year in particular."""
    return Years(values[None, :], ("every year",))


def own_profiles(loads: Loads, description: Description) -> list[Profile]:
    """The feeder's own shapes, else constant nominal power."""
    flat = one_year(np.ones(HOURS))
    profiles = []
    for name, nominal in zip(loads.names, loads.nominal_kw, strict=True):
        shape = loads.shapes.get(name)
        scale = 1.0 if shape and shape.in_kw else float(nominal)
        profiles.append(
            shape_profile(shape, f"Load {name}", scale) if shape else Profile(flat, scale, False)
        )
    shaped = sum(name in loads.shapes for name in loads.names)
    constant = len(loads.names) - shaped
    summary = f"{shaped} load(s) follow the feeder's own shapes; {constant} stay at nominal power."
    description.load = {"summary": summary, "own_shapes": shaped, "constant": constant}
    if constant:
        description.warn(
            f"{constant} load(s) stay at their nominal power all year. Real midday load is usually "
            "lower, and leaves less room for PV: give meter data with --load."
        )
    return profiles


def shape_profile(shape: Shape, owner: str, scale: float = 1.0) -> Profile:
    """A feeder's shape as a year of hourly means. `owner` names it in an error."""
    yearly = len(shape.values) * shape.interval_hours >= _YEARLY_HOURS
    return Profile(one_year(_hourly_shape(shape, owner)), scale, yearly)


def _hourly_shape(shape: Shape, owner: str) -> np.ndarray:
    values = np.asarray(shape.values, float)
    if not (values.size and np.isfinite(values).all() and 0 < shape.interval_hours < np.inf):
        raise InputError(
            f"{owner}: its shape needs finite values and a positive interval. Mend the shape."
        )
    # The energy up to each hour's edge: whole repeats of the shape, and a part of one.
    edges = np.arange(len(values) + 1) * shape.interval_hours
    energy = np.r_[0, np.cumsum(values)] * shape.interval_hours
    repeats, rest = np.divmod(np.arange(HOURS + 1), edges[-1])
    return np.diff(repeats * energy[-1] + np.interp(rest, edges, energy))


def _exact(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold().removeprefix("load.")


def _plain(name: str) -> str:
    """Without punctuation or leading zeros: "Load_07" and "load 7" agree, "1_11" and "11_1" not."""
    parts = re.findall(r"\d+|[^\W\d_]+", _exact(name))
    return " ".join(part.lstrip("0") or "0" for part in parts)


def _core(name: str) -> str:
    return _KINDS.sub("", _plain(name))


def match_names(loads: Loads, meters: Sequence[Meter]) -> dict[int, tuple[Meter, float]]:
    """For each matched load, its meter and its share of that meter. Closer matches go first."""
    matched: dict[int, tuple[Meter, float]] = {}

    def attempt(names: Sequence[str], key: Callable[[str], str], by_bus: bool, prefix: str) -> None:
        taken = {meter for meter, _ in matched.values()}
        offers: dict[str, set[Meter]] = defaultdict(set)
        for meter in meters:
            for name in filter(None, (meter.name, meter.alias)):
                if meter not in taken and _plain(name).startswith(prefix):
                    offers[key(name)].add(meter)
        askers: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            if index not in matched:
                askers[key(name)].append(index)
        for name, indices in askers.items():
            free = offers[name] - taken
            if name and len(free) == 1 and (by_bus or len(indices) == 1):
                sizes = np.abs(np.asarray(loads.nominal_kw, float)[indices])
                shares = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
                taken.add(meter := free.pop())
                matched.update({i: (meter, float(s)) for i, s in zip(indices, shares, strict=True)})

    buses = [bus.split(".")[0] for bus in loads.buses]
    attempt(loads.names, _exact, False, "")
    attempt(loads.names, _plain, False, "")
    attempt(buses, _core, True, "bus")  # "Bus 5" means the bus, even where a Load5 is elsewhere
    attempt(loads.names, _core, False, "")
    attempt(buses, _plain, True, "")
    return matched


def metered_profiles(
    loads: Loads,
    meters: list[Meter],
    days: np.ndarray,
    scaling: str,
    rng: np.random.Generator,
    description: Description,
    trusted: bool = False,
) -> list[Profile]:
    """A matched meter is used as it is. Other loads borrow a shape, scaled to their size."""
    matched = match_names(loads, meters)
    hours = np.repeat(days, 24)
    measure = np.mean if scaling == "mean" else np.max
    size = {meter: float(measure(meter.years.values[:, hours])) for meter in meters}
    donors = sorted((meter for meter in meters if size[meter] > 0), key=lambda meter: meter.name)
    unmatched = [index for index in range(len(loads.names)) if index not in matched]
    if unmatched and not donors:
        raise InputError(
            f"{some(description.load['files'])}: no meter is named like load "
            f"{loads.names[unmatched[0]]}, and none shows consumption that could lend it a shape. "
            "Name the meters after the loads, or check load_column."
        )
    # Dealt like cards, so that every shape is used before any is used twice.
    deck = [donors[card] for card in rng.permutation(len(donors))]
    borrowed = {index: deck[turn % len(deck)] for turn, index in enumerate(unmatched)}
    profiles = {index: Profile(meter.years, share) for index, (meter, share) in matched.items()}
    for index, meter in borrowed.items():
        scale = 1.0 if scaling == "none" else loads.nominal_kw[index] / size[meter]
        profiles[index] = Profile(meter.years, float(scale))

    used = {meter for meter, _ in matched.values()}
    lent = [meter for meter in borrowed.values() if meter not in used]
    check_evidence(lent, trusted, description)
    check_sizes(loads, matched, lent, days, trusted, description)
    unused = [meter.name for meter in donors if meter not in used]
    description.load |= {
        "matched": {loads.names[index]: matched[index][0].name for index in sorted(matched)},
        "borrowed": {loads.names[index]: meter.name for index, meter in borrowed.items()},
        "unmatched_meters": unused,
    }
    description.load["summary"] += f" {len(matched)} of {len(loads.names)} loads match by name."
    if borrowed:
        names = some([loads.names[index] for index in borrowed])
        how = "unscaled" if scaling == "none" else f"with its {scaling} at the load's nominal power"
        description.warn(
            f"{len(borrowed)} load(s) match no meter by name ({names}). "
            f"Each borrows a meter's shape by a seeded draw, {how} (see load_scaling)."
        )
    if matched and unused:
        description.warn(f"{len(unused)} meter(s) match no load: {some(unused)}.")
    ratios = [
        share * size[meter] / abs(loads.nominal_kw[index])
        for index, (meter, share) in matched.items()
        if loads.nominal_kw[index] and size[meter] > 0
    ]
    if ratios and not 1 / _IMPLAUSIBLE < np.median(ratios) < _IMPLAUSIBLE:
        description.warn(
            f"The meters read about {np.median(ratios):.3g} times their loads' nominal power. "
            "Check load_unit."
        )
    return [profiles[index] for index in range(len(loads.names))]
