"""From irradiance to the output of a fixed panel, by pvlib."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxwdar.errors import InputError
from jaxwdar.series.intervals import DAY, HOUR, Intervals
from jaxwdar.series.settings import SeriesSettings
from jaxwdar.series.types import Description

_RATED_IRRADIANCE = 1000.0
_POWER_PER_DEGREE = -0.0037  # crystalline silicon
_HORIZON = 90.0  # degrees from the zenith
_DEGREES_AN_HOUR = 15
_AIR_DEGREES = (-90, 65)  # beyond the records, a temperature marks a missing one
_MILD_AIR = 20.0  # that of a panel's nominal operating conditions
_EQUINOX = np.radians(8)


@dataclass(frozen=True)
class SolarSite:
    """What a solar file says of where it is, and of the system that it describes."""

    latitude: float | None = None
    longitude: float | None = None
    local_offset: float | None = None  # of the site's standard time, hours ahead of UTC
    capacity_kw: float | None = None


def noon(hour_of_day: np.ndarray, sun: np.ndarray) -> float:
    """The clock hour about which the sun is centred."""
    centre = np.nansum(sun * np.exp(2j * np.pi * hour_of_day / 24))
    return float(np.angle(centre) / (2 * np.pi) * 24 % 24) if centre else 12.0


def panel_output(
    weather: Intervals, site: SolarSite, settings: SeriesSettings, description: Description
) -> np.ndarray:
    """Output per installed kW from columns `poa` or `ghi`, and any of dni, dhi, zenith, air."""
    import pvlib

    values = weather.values
    if "poa" in values:
        plane = values["poa"].to_numpy()
        description.note("Irradiance is taken to be measured in the plane of the panels.")
    else:
        plane = _on_plane(weather, site, settings, description)
    output = plane / _RATED_IRRADIANCE
    if "air" in values:
        known = values["air"].where(values["air"].between(*_AIR_DEGREES))
        if missing := known.isna().sum():
            remedy = "interpolated" if known.notna().any() else f"taken to be {_MILD_AIR:g} °C"
            description.note(f"Sun: {missing:,} missing air temperatures are {remedy}.")
        air = known.interpolate(limit_direction="both").fillna(_MILD_AIR).to_numpy()
        cell = pvlib.temperature.faiman(plane, air)
        output = pvlib.pvsystem.pvwatts_dc(plane, cell, 1.0, _POWER_PER_DEGREE)
    return output * (1 - settings.pv_losses)


def _on_plane(
    weather: Intervals, site: SolarSite, settings: SeriesSettings, description: Description
) -> np.ndarray:
    import pvlib

    values, ghi = weather.values, weather.values["ghi"].to_numpy()
    # The file's clock stands in for UTC, and the longitude is counted from that clock's meridian.
    times = pd.to_datetime(weather.middle, unit="s", utc=True)
    latitude = site.latitude
    longitude = _DEGREES_AN_HOUR * (12 - noon(weather.middle % DAY / HOUR, ghi))
    if site.longitude is not None and weather.offset is not None:
        longitude = site.longitude - _DEGREES_AN_HOUR * weather.offset
    # Weather files also have a zenith luminance, which is no angle.
    has_angle = "zenith" in values and _HORIZON / 2 < values["zenith"].max() <= 2 * _HORIZON
    if has_angle and (latitude is None or weather.offset is None):
        fitted, longitude = _fit_site(times, values["zenith"].to_numpy())
        latitude = fitted if latitude is None else latitude
    if latitude is None:
        if settings.tilt:
            raise InputError(f"{weather.name}: it names no site to tilt panels at. Set latitude.")
        if settings.tilt is None:
            description.warn(
                "The irradiance files name no site, so the panels are taken to lie flat. "
                "Set latitude to tilt them."
            )
        return ghi

    tilt = round(abs(latitude)) if settings.tilt is None else settings.tilt
    azimuth = (180 if latitude >= 0 else 0) if settings.azimuth is None else settings.azimuth
    description.note(
        f"Irradiance is turned into output at latitude {latitude:.0f}° for panels with tilt "
        f"{tilt:g}°, azimuth {azimuth:g}° and {settings.pv_losses:.0%} losses."
    )
    sun = pvlib.solarposition.ephemeris(times, latitude, longitude)
    zenith, day = sun["apparent_zenith"].to_numpy(), times.dayofyear.to_numpy()
    split = values if {"dni", "dhi"} <= set(values) else pvlib.irradiance.erbs(ghi, zenith, day)
    plane = pvlib.irradiance.get_total_irradiance(
        tilt,
        azimuth,
        zenith,
        sun["azimuth"].to_numpy(),
        dni=np.asarray(split["dni"]),
        ghi=ghi,
        dhi=np.asarray(split["dhi"]),
        dni_extra=pvlib.irradiance.get_extra_radiation(day),
        model="haydavies",
    )
    return np.asarray(plane["poa_global"])


def _fit_site(times: pd.DatetimeIndex, zenith: np.ndarray) -> tuple[float, float]:
    """Latitude φ and longitude λ from cos z = sin φ sin δ + cos φ cos δ cos(h + λ).

    That is linear in sin φ, cos φ cos λ and cos φ sin λ.
    """
    from pvlib.solarposition import ephemeris

    pole = ephemeris(times, 90.0, 0.0)  # where the sun's height is its declination
    declination = np.radians(pole["elevation"].to_numpy())
    angle = np.radians(_DEGREES_AN_HOUR * (pole["solar_time"].to_numpy() - 12))
    across = np.cos(declination)
    terms = np.c_[np.sin(declination), across * np.cos(angle), -across * np.sin(angle)]
    known = ~np.isnan(zenith)
    north, along, aside = np.linalg.lstsq(terms[known], np.cos(np.radians(zenith[known])))[0]
    level = min(np.hypot(along, aside), 1)
    if np.abs(declination).max() < _EQUINOX:  # sin δ is then too small to tell more than the sign
        north = np.copysign(np.sqrt(1 - level**2), north)
    latitude = np.arctan2(north, level)
    return float(np.degrees(latitude)), float(np.degrees(np.arctan2(aside, along)))
