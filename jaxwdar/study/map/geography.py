"""The feeder's coordinates as longitude and latitude, where their reference system is known."""

import numpy as np

from jaxwdar.errors import InputError
from jaxwdar.grid import Feeder

Place = tuple[float, float]
# Degrees by which a feeder may lie outside the area that its reference system is meant for.
AREA_MARGIN = 3.0


def coordinates(feeder: Feeder) -> dict[str, Place]:
    """The file's own x and y of each bus that has them."""
    buses = feeder.buses.values()
    return {bus.name: bus.xy for bus in buses if bus.xy and np.isfinite(bus.xy).all()}


def on_earth(crs: str, feeder: Feeder) -> dict[str, Place]:
    """The longitude and latitude (WGS 84) of each bus that has coordinates.

    Args:
        crs: The reference system of the file's coordinates, such as `EPSG:26915`. The file's x is
            east and its y is north, whatever order the system itself lists them in.
        feeder: The feeder.

    Raises:
        InputError: The system is unknown, or the coordinates cannot be in it.
    """
    import pyproj

    given = coordinates(feeder)
    if not given:
        raise InputError(
            f"{feeder.name}: crs is given, but no bus has coordinates. Add them (buscoords), or "
            "leave crs out."
        )
    try:
        system = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"crs is {crs!r}, which is no known system of places on the Earth. Give a code such as "
            "EPSG:26915, or EPSG:4326 for longitude and latitude."
        ) from None
    x, y = zip(*given.values(), strict=True)
    east, north = map(np.array, transformer.transform(list(x), list(y)))
    inside = (abs(east) <= 180) & (abs(north) <= 90)
    if inside.all() and (area := system.area_of_use) is not None:
        width = (area.east - area.west) % 360 or 360
        inside &= (east - area.west + AREA_MARGIN) % 360 <= width + 2 * AREA_MARGIN
        inside &= (north >= area.south - AREA_MARGIN) & (north <= area.north + AREA_MARGIN)
    if not inside.all():
        bus = list(given)[inside.argmin()]
        raise InputError(
            f"{feeder.name}: bus {bus} is at {given[bus]}, which lies outside the area of "
            f"{system.name}. Give the system that the coordinates are in, or leave crs out if "
            "they are local."
        )
    return dict(zip(given, zip(east.tolist(), north.tolist(), strict=True), strict=True))
