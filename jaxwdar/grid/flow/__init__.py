"""The batched three-phase AC power flow."""

from jaxwdar.grid.flow.power_flow import PowerFlow
from jaxwdar.grid.flow.results import ControlState, Extremes, Flow

__all__ = ["ControlState", "Extremes", "Flow", "PowerFlow"]
