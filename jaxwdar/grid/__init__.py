"""Feeders, their readers, their controls, the linear model and the AC power flow."""

from jaxwdar.grid.builtin import BUILTIN_CASES, BuiltinCase, builtin_case
from jaxwdar.grid.controls.equipment import Controls
from jaxwdar.grid.controls.inverter import STANDARD_INVERTERS, Inverter
from jaxwdar.grid.controls.positions import held_at, position_sensitivities
from jaxwdar.grid.controls.reading import read_controls
from jaxwdar.grid.feeder import Branch, Bus, Conductor, Feeder, Load, LoadShape, SunCurve
from jaxwdar.grid.flow import ControlState, Extremes, Flow, PowerFlow
from jaxwdar.grid.limits import RATING_SCALE, Limit, LimitRows, limit_rows
from jaxwdar.grid.linear import (
    LinearModel,
    NetworkSensitivities,
    Tangent,
    linearise,
    without_losses,
)
from jaxwdar.grid.network import Network, Unit, Watched, place_units
from jaxwdar.grid.opendss.operating_point import operating_script
from jaxwdar.grid.reading import read_feeder, settle_taps
from jaxwdar.grid.screening import Ranges, held_by_source, screen_voltages

__all__ = [
    "BUILTIN_CASES",
    "RATING_SCALE",
    "STANDARD_INVERTERS",
    "Branch",
    "BuiltinCase",
    "Bus",
    "Conductor",
    "ControlState",
    "Controls",
    "Extremes",
    "Feeder",
    "Flow",
    "Inverter",
    "Limit",
    "LimitRows",
    "LinearModel",
    "Load",
    "LoadShape",
    "Network",
    "NetworkSensitivities",
    "PowerFlow",
    "Ranges",
    "SunCurve",
    "Tangent",
    "Unit",
    "Watched",
    "builtin_case",
    "held_at",
    "held_by_source",
    "limit_rows",
    "linearise",
    "operating_script",
    "place_units",
    "position_sensitivities",
    "read_controls",
    "read_feeder",
    "screen_voltages",
    "settle_taps",
    "without_losses",
]
