"""Units of given sizes that follow an inverter's curves: what stands in place of a policy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwdar.study.case import Case
from jaxwdar.study.settings import Study

if TYPE_CHECKING:
    from jaxwdar.grid import Flow, Inverter, PowerFlow

DEFAULT_INVERTER = "ieee1547"


def curves_note(study: Study) -> str:
    """What must stand beside the approach's figures."""
    return (
        f"Under volt-var each unit follows the inverter {study.inverter or DEFAULT_INVERTER} "
        "(--inverter), with a kVA equal to its kW. The risk is that of the training samples "
        "themselves, in AC: epsilon plays no part, and the energy is their mean."
    )


@dataclass(frozen=True, eq=False)
class CurveFollowers:
    """The units of a case, all with one kind of inverter.

    Attributes:
        capacity_kw: Each unit's size, which is also its inverter's kVA.
        inverter: The curves.
        power_flow: The case's network, with those curves inside its flow.
    """

    capacity_kw: np.ndarray
    inverter: "Inverter"
    power_flow: "PowerFlow"

    @staticmethod
    def of(
        case: Case, capacity_kw: np.ndarray, inverter: "Inverter | None" = None
    ) -> "CurveFollowers":
        """With the study's own inverter, unless another is given."""
        from jaxwdar import grid
        from jaxwdar.grid.controls.naming import inverter_of

        site = case.site
        assert site is not None
        inverter = inverter or inverter_of(case.study.inverter or DEFAULT_INVERTER)
        flow = grid.PowerFlow(site.network, site.limits, site.controls, inverter, site.unbalance)
        return CurveFollowers(capacity_kw, inverter, flow)

    def take_hours(self, hours: np.ndarray) -> "CurveFollowers":
        """The same units, since curves do not change from hour to hour as a policy does."""
        return self

    def flow(self, eta: np.ndarray, load: np.ndarray, **options: Any) -> "Flow":
        """The AC flow at some suns (...) and loads (..., loads). In the dark an inverter is off.

        `options` are those of a `PowerFlow` call.
        """
        sun = np.maximum(eta, 0)[..., None]
        p, kva = sun * self.capacity_kw, (sun > 0) * self.capacity_kw
        return self.power_flow(p, np.zeros(len(self.capacity_kw)), load, kva=kva, **options)

    def output(self, flow: "Flow") -> tuple[np.ndarray, np.ndarray]:
        """Each unit's kW and kvar in one of these flows; zero where it has no solution."""
        assert flow.controls and flow.controls.kw is not None and flow.controls.kvar is not None
        kw, kvar = np.nan_to_num([flow.controls.kw, flow.controls.kvar])[
            ..., : len(self.capacity_kw)
        ]
        return kw, kvar
