"""What a tuning aims for, and the box of parameters in which it may look."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.study.assessment import Replay
from jaxwdar.study.settings import Study, suggestion
from jaxwdar.study.wording import amount, percent


class Range(NamedTuple):
    low: float
    high: float
    rises: bool  # whether a larger value allows more energy
    offset: float | None = None  # if given, the search moves in log(value + offset)


RANGES = {
    "epsilon": Range(0.0, 1.0, rises=False, offset=1e-3),
    "beta": Range(0.01, 0.5, rises=True, offset=0.0),
    "gamma": Range(0.0, 0.3, rises=True),
    "v_min": Range(0.9, 0.99, rises=False),
    "v_max": Range(1.01, 1.1, rises=True),
}
RISK_PARAMETERS = ("epsilon", "beta", "gamma")
DEFAULT_VARY = ("epsilon", "beta")
DEFAULT_VIOLATIONS = 0.01
DIGITS = 4  # of a value that is tried, so that the one printed is the one that was solved
VOLTAGE_DIGITS = 6
# The kind of limit whose depth each target bounds.
DEPTHS = {"max_depth": "voltage", "max_overload": "thermal"}
_RULES = {
    "max_violations": (lambda x: 0 <= x < 1, "a share of the hours in [0, 1), such as 0.01"),
    "max_depth": (lambda x: 0 <= x < 1, "a voltage in p.u., such as 0.005"),
    "max_overload": (lambda x: x >= 0, "a percentage of the rating, such as 10"),
    "capacity_kw": (lambda x: x > 0, "a positive capacity in kW"),
    "validation_share": (lambda x: 0 < x < 1, "a share in (0, 1), such as 0.2"),
    "steps": (lambda x: x >= 2 and isinstance(x, numbers.Integral), "a whole number from 2 up"),
}


@dataclass(frozen=True)
class Goal:
    """The target of `tune`: the most energy within limits on the violations, or a capacity.

    Attributes:
        max_violations: The largest share of the validation hours with any limit broken. It is 0.01
            if no other target is given.
        max_depth: The furthest beyond a voltage limit, in p.u., in the worst hour.
        max_overload: The furthest beyond a rating, in percent, in the worst hour.
        capacity_kw: Instead of those: the capacity to reach by varying one parameter.
        vary: The parameters to choose. By default `epsilon` and `beta`.
        bounds: A low and a high value for any of them, by name.
        steps: The most points that are tried.
        validation_share: The share of the training years that is set aside.
    """

    max_violations: float | None = None
    max_depth: float | None = None
    max_overload: float | None = None
    capacity_kw: float | None = None
    vary: Sequence[str] = ()
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    steps: int = 12
    validation_share: float = 0.2

    def __post_init__(self) -> None:
        for name, (holds, wanted) in _RULES.items():
            value = getattr(self, name)
            absent = value is None and getattr(Goal, name) is None
            if not absent and not (_is_number(value) and holds(value)):
                raise InputError(f"{name} is {value!r}: give {wanted}.")
        given = self.vary.split(",") if isinstance(self.vary, str) else self.vary
        names = tuple(dict.fromkeys(_parameter("vary", name) for name in given))
        if self.capacity_kw is None:
            names = names or DEFAULT_VARY
            if not set(names) <= set(RISK_PARAMETERS):
                raise InputError(
                    f"vary is {','.join(names)}: violations are counted against the voltage "
                    f"limits, so choose among {', '.join(RISK_PARAMETERS)}."
                )
            if not self.targets:
                object.__setattr__(self, "max_violations", DEFAULT_VIOLATIONS)
        elif self.targets:
            raise InputError("Give capacity_kw or a limit on the violations, not both.")
        elif len(names) != 1:
            raise InputError("capacity_kw needs one parameter to vary, as in --vary gamma.")
        bounds = {_parameter("bounds", name): pair for name, pair in self.bounds.items()}
        for name, pair in bounds.items():
            if name not in names:
                raise InputError(f"bounds names {name}, which is not varied. Add it to vary.")
            if np.shape(pair) != (2,) or not all(map(_is_number, pair)) or pair[0] >= pair[1]:
                raise InputError(f"bounds of {name} are {pair!r}: give a low and a higher value.")
        object.__setattr__(self, "vary", names)
        object.__setattr__(self, "bounds", bounds)

    @property
    def targets(self) -> dict[str, float]:
        """The limits on the violations that are given."""
        named = {name: getattr(self, name) for name in ("max_violations", *DEPTHS)}
        return {name: value for name, value in named.items() if value is not None}

    def measured(self, replay: Replay) -> dict[str, float]:
        """The true figure that each target bounds."""
        return {
            name: replay.breaches[DEPTHS[name]].worst if name in DEPTHS else replay.violation_share
            for name in self.targets
        }

    def met_by(self, replay: Replay) -> bool:
        # An hour with no AC solution has no depth, and so is within no limit on the depth.
        if replay.unconverged and self.targets.keys() & DEPTHS.keys():
            return False
        return all(value <= self.targets[name] for name, value in self.measured(replay).items())

    def __str__(self) -> str:
        if self.capacity_kw is not None:
            return f"a hosting capacity of {amount(self.capacity_kw)} kW"
        return figures_text(self.targets, "at most ")


def figures_text(figures: Mapping[str, float], bound: str = "") -> str:
    """Such as "violations in 0.80 % of the hours and 0.0021 p.u. beyond a voltage limit"."""
    phrases = {
        "max_violations": lambda x: f"violations in {bound}{percent(x)} of the hours",
        "max_depth": lambda x: f"{bound}{x:.4f} p.u. beyond a voltage limit",
        "max_overload": lambda x: f"{bound}{x:.1f} % beyond a rating",
    }
    return " and ".join(phrases[name](value) for name, value in figures.items())


class Space:
    """The varied parameters as a unit cube, with 0 the most cautious value and 1 the boldest."""

    def __init__(self, goal: Goal, study: Study) -> None:
        self.names = tuple(goal.vary)
        self.bounds: dict[str, tuple[float, float]] = {}
        for name in self.names:
            own, usual = getattr(study, name), RANGES[name]
            low, high = goal.bounds.get(name, (min(usual.low, own), max(usual.high, own)))
            for end in (low, high):
                try:
                    study.replace(**{name: end})
                except InputError as error:
                    raise InputError(f"bounds of {name}: {error}") from None
            self.bounds[name] = (float(low), float(high))

    def place(self, study: Study) -> np.ndarray:
        """Where a study's own values lie, brought within the bounds."""
        shares = []
        for name in self.names:
            start, end = self._ends(name)
            shares.append((_stretched(name, getattr(study, name)) - start) / (end - start))
        return np.clip(shares, 0, 1)

    def values(self, place: np.ndarray) -> dict[str, float]:
        found = {}
        for name, share in zip(self.names, place.tolist(), strict=True):
            (start, end), offset = self._ends(name), RANGES[name].offset
            value = start + share * (end - start)
            value = value if offset is None else math.exp(value) - offset
            value = float(f"{value:.{DIGITS if name in RISK_PARAMETERS else VOLTAGE_DIGITS}g}")
            low, high = self.bounds[name]
            if share in (0, 1):
                value = high if share == RANGES[name].rises else low
            found[name] = min(max(value, low), high)
        return found

    def corner(self, *, bold: bool) -> dict[str, float]:
        return self.values(np.full(len(self.names), float(bold)))

    def rates(self, place: np.ndarray) -> np.ndarray:
        """Each parameter's derivative by its coordinate."""
        rates = []
        for name, value in self.values(place).items():
            (start, end), offset = self._ends(name), RANGES[name].offset
            rates.append((end - start) * (1 if offset is None else value + offset))
        return np.array(rates)

    def at_bounds(self, study: Study) -> dict[str, str]:
        """The parameters that stand at their "lower" or "upper" bound."""
        return {
            name: side
            for name, ends in self.bounds.items()
            for side, end in zip(("lower", "upper"), ends, strict=True)
            if getattr(study, name) == end
        }

    def _ends(self, name: str) -> tuple[float, float]:
        low, high = (_stretched(name, end) for end in self.bounds[name])
        return (low, high) if RANGES[name].rises else (high, low)


def _stretched(name: str, value: float) -> float:
    offset = RANGES[name].offset
    return value if offset is None else math.log(value + offset)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _parameter(setting: str, given: Any) -> str:
    name = str(given).strip().lower().replace("-", "_")
    if name not in RANGES:
        raise InputError(f"{setting} names {given!r}, not a parameter. {suggestion(name, RANGES)}")
    return name
