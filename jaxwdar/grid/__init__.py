"""Feeders, their readers, the linear model and the AC power flow."""

from jaxwdar.grid.builtin import BUILTIN_CASES, BuiltinCase, builtin_case
from jaxwdar.grid.feeder import Branch, Bus, Conductor, Feeder, Load, LoadShape, SunCurve
from jaxwdar.grid.flow import Extremes, Flow, PowerFlow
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
    "Branch",
    "BuiltinCase",
    "Bus",
    "Conductor",
    "Extremes",
    "Feeder",
    "Flow",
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
    "held_by_source",
    "limit_rows",
    "linearise",
    "operating_script",
    "place_units",
    "read_feeder",
    "screen_voltages",
    "settle_taps",
    "without_losses",
]
