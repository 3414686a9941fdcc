"""Where each bus of a feeder stands on the map."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

Place = tuple[float, float]
# With coordinates for fewer of the buses than this, a map from them would mislead.
LEAST_PLACED = 0.5


def bus_places(
    source: str, links: Iterable[tuple[str, str]], given: Mapping[str, Place | None]
) -> tuple[dict[str, Place], bool]:
    """A place for every bus that the source reaches, and whether they are the file's own."""
    order, parent = _spanning_tree(source, links)
    known = {bus: xy for bus in order if (xy := given.get(bus)) and np.isfinite(xy).all()}
    if len(known) < LEAST_PLACED * len(order) or len(set(known.values())) < 2:
        return _tree_places(order, parent), False
    # A bus without coordinates is mostly a regulator's or a transformer's other side.
    known.setdefault(source, next(iter(known.values())))
    for bus in order[1:]:
        known.setdefault(bus, known[parent[bus]])
    return known, True


def _spanning_tree(
    source: str, links: Iterable[tuple[str, str]]
) -> tuple[list[str], dict[str, str]]:
    """The buses by their distance from the source, and the bus that feeds each."""
    neighbours = defaultdict(list)
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    order, parent = [source], {source: source}
    for bus in order:
        for child in neighbours[bus]:
            if child not in parent:
                parent[child] = bus
                order.append(child)
    return order, parent


def _tree_places(order: list[str], parent: dict[str, str]) -> dict[str, Place]:
    """Depth runs across. Each end has a lane, and a bus keeps to that of its largest branch."""
    children, ends = defaultdict(list), dict.fromkeys(order, 0)
    for bus in reversed(order[1:]):
        ends[bus] = max(ends[bus], 1)
        ends[parent[bus]] += ends[bus]
        children[parent[bus]].append(bus)
    places = {order[0]: (0.0, 0.0)}
    for bus in order:
        depth, lane = places[bus]
        for child in sorted(children[bus], key=ends.__getitem__, reverse=True):
            places[child] = (depth + 1, lane)
            lane -= ends[child]
    return places
