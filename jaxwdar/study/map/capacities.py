"""What a map finds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

    from jaxwdar.study.map.case import MapCase

ALWAYS = ("voltage", "thermal", "change", "reverse")
PHRASES = {
    "v_max": "the upper voltage limit at {}",
    "v_min": "the lower voltage limit at {}",
    "thermal": "the rating of {}",
    "rise": "the voltage rise at {}",
    "fall": "the voltage drop at {}",
    "reverse": "reverse flow at {}",
    "export": "the export limit at {}",
    "unbalance": "the unbalance at {}",
}


def buses_text(count: int) -> str:
    return f"{count:,} bus{'es' * (count != 1)}"


@dataclass(frozen=True)
class Figure:
    """A capacity, and what sets it.

    Attributes:
        kw: The capacity.
        limit: The kind of limit, such as `voltage`. It is empty if none was reached.
        criterion: Its side, such as `v_max`.
        element: The node or branch, as the feeder names it.
        phase: The branch's conductor.
        hour: Such as `21 Jun 12:00`.
        default_rating: The branch's rating is only the engine's default.
        existing: The limit is already broken, and the connection would make it worse.
    """

    kw: float
    limit: str = ""
    criterion: str = ""
    element: str = ""
    phase: str = ""
    hour: str = ""
    default_rating: bool = False
    existing: bool = False

    @property
    def cause(self) -> str:
        """Such as "the rating of line.l1 phase 2"."""
        place = f"{self.element} phase {self.phase}" if self.phase else self.element
        return PHRASES[self.criterion].format(place) if self.limit else "the end of the search"


@dataclass(frozen=True, eq=False)
class BusCapacity:
    """What one connection alone can have. Powers are in kW, and `None` means no figure.

    Attributes:
        name: The bus, with any phases that were asked for.
        bus: The bus.
        connection: The nodes that the connection is on, such as `671.1.2.3`.
        figures: By name: each limit that was reached at a constant power, then `firm` and `pv`.
        flexible_kw: The largest size behind `caps_kw`, within the curtailment budget.
        caps_kw: The schedule, 12 months × 24 hours, with NaN where no hour was studied.
        violation_shares: The share of held-out hours violated at `pv` (for new load, at `firm`)
            and at `flexible`.
        curtailed_share: The share of its energy that `flexible_kw` loses in the held-out years.
        curtailed_kwh: That energy, in the mean held-out year.
        note: Why a figure is missing.
    """

    name: str
    bus: str
    connection: str
    figures: dict[str, Figure] = field(default_factory=dict)
    flexible_kw: float | None = None
    caps_kw: np.ndarray | None = None
    violation_shares: dict[str, float] = field(default_factory=dict)
    curtailed_share: float | None = None
    curtailed_kwh: float | None = None
    note: str = ""

    def kw(self, name: str) -> float | None:
        """The figure of a column, such as `thermal`, `firm`, `pv` or `flexible`."""
        if name == "flexible":
            return self.flexible_kw
        return self.figures[name].kw if name in self.figures else None


@dataclass(frozen=True, eq=False)
class CapacityMap:
    """The capacity of each bus alone. `jaxwdar.save_results` writes it as a results folder.

    Attributes:
        case: The inputs.
        buses: One entry for each connection studied, in the order of the feeder or of `buses`.
        limits: The limits that have a column, such as `voltage`.
        existing_violations: A sentence for each limit that is broken without any connection.
        warnings: All that a reader must know.
        seconds: The time that it took.
    """

    case: "MapCase"
    buses: tuple[BusCapacity, ...]
    limits: tuple[str, ...]
    existing_violations: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: float

    def __getitem__(self, name: str) -> BusCapacity:
        """The entry of a bus, named as in `buses`."""
        for bus in self.buses:
            if bus.name == name.lower():
                return bus
        raise KeyError(name)

    def records(self) -> list[dict[str, Any]]:
        """The rows of `map.csv`."""
        return [self._record(bus) for bus in self.buses]

    def to_frame(self) -> "pd.DataFrame":
        """The table of `map.csv`, with NaN for a missing figure."""
        import pandas as pd

        frame = pd.DataFrame(self.records())
        return frame.astype(
            {name: float for name in frame if name.endswith(("_kw", "_kwh", "_share"))}
        )

    def _record(self, bus: BusCapacity) -> dict[str, Any]:
        def cause(name: str, prefix: str) -> dict[str, str]:
            figure = bus.figures.get(name, Figure(0))
            return {prefix + key: getattr(figure, key) for key in ("limit", "element", "hour")}

        def having(flag: str) -> str:
            return " ".join(f"{name}_kw" for name, one in bus.figures.items() if getattr(one, flag))

        steady = "firm" if self.case.is_load else "pv"
        existing = "not made worse" if self.existing_violations and bus.caps_kw is not None else ""
        return {
            "bus": bus.bus,
            "connection": bus.connection,
            **{f"{name}_kw": bus.kw(name) for name in (*self.limits, "firm")},
            **cause("firm", ""),
            "pv_kw": bus.kw("pv"),
            **cause("pv", "pv_"),
            f"{steady}_violation_share": bus.violation_shares.get(steady),
            "flexible_kw": bus.flexible_kw,
            "flexible_violation_share": bus.violation_shares.get("flexible"),
            "curtailed_share": bus.curtailed_share,
            "curtailed_kwh": bus.curtailed_kwh,
            "default_rating": having("default_rating"),
            "existing_violation": f"sets {sets}" if (sets := having("existing")) else existing,
            "note": bus.note,
        }
