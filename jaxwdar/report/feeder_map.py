"""The map of a feeder: its branches, each unit's capacity, and the elements that bind."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from jaxwdar.report.charts import BLUE, GREY, INK, ORANGE, RED, Chart, legend, short
from jaxwdar.report.layout import Place, bus_places
from jaxwdar.study.assessment import Assessment
from jaxwdar.study.case import Site
from jaxwdar.study.wording import amount

SIZE = (4.8, 4.2)
MARGINS = (0.05, 0.05, 0.05, 0.3)
PADDING = 0.08  # around the feeder, as a share of its extent
FEWEST_LANES = 3  # in the height of a map from the topology, however few ends the feeder has
LINK_SAMPLES = 12  # points along each link, to tell whether a label would hide it
LABELLED = 8  # of the largest units, as far as their labels fit
# Areas in points²: of the largest disc, and of all the discs together.
LARGEST_DISC = 420.0
ALL_DISCS = 3000.0
LETTER = (5.2, 11.0)  # the width of a label's letter and the height of its line, in points
LABEL_GAP = 1.5
SIDES = ((1, 0), (-1, 0), (0, 1), (0, -1), (0.8, 1), (-0.8, 1), (0.8, -1), (-0.8, -1))


def feeder_map(found: Assessment) -> Chart:
    site = found.case.site
    assert site is not None
    feeder = site.network.feeder
    links = [(branch.from_bus, branch.to_bus) for branch in feeder.branches]
    given = {name: bus.xy for name, bus in feeder.buses.items()}
    places, to_scale = bus_places(feeder.source_bus, links, given)
    sizes: dict[Place, float] = defaultdict(float)
    names: dict[Place, list[str]] = defaultdict(list)
    capacities = found.capacities
    for unit in site.network.units:
        if unit.bus in places:
            sizes[places[unit.bus]] += np.nan_to_num(capacities.get(unit.name, 0.0))
            names[places[unit.bus]].append(unit.name)
    buses, elements = _binding(found, site)
    rated = [b for b in feeder.branches if b.element in elements and b.from_bus in places]
    full = [(branch.from_bus, branch.to_bus) for branch in rated]
    rated_at = {branch.element: branch.from_bus for branch in rated}.values()

    def draw(axes: Axes) -> None:
        axes.set_axis_off()
        axes.margins(PADDING)
        axes.plot(*_strokes(links, places, to_scale), color=GREY, linewidth=1)
        if rated_at:
            marked: dict = {"color": RED, "linewidth": 3, "zorder": 4}
            axes.plot(*_strokes(full, places, to_scale), label="rating binds", **marked)
            # A transformer has no length, and shows by a dot alone.
            axes.plot(*np.transpose([places[bus] for bus in rated_at]), ".", **marked)
        axes.plot(*places[feeder.source_bus], "s", color=INK, markersize=7, label="source")
        if spots := [places[bus] for bus in buses if bus in places]:
            axes.plot(*np.transpose(spots), "^", color=RED, zorder=5, label="voltage binds")
        if to_scale:
            axes.set_aspect("equal", adjustable="datalim")
        else:
            middle = axes.dataLim.intervaly.mean()
            axes.update_datalim([(0, middle - FEWEST_LANES / 2), (0, middle + FEWEST_LANES / 2)])
        _units(axes, sizes, names)
        legend(axes)

    origin = "the feeder's coordinates" if to_scale else "the topology, not to scale"
    discs = " A disc's area is the capacity at its bus." if any(sizes.values()) else ""
    return Chart("The feeder", f"Drawn from {origin}.{discs}", draw, SIZE, MARGINS)


def _binding(found: Assessment, site: Site) -> tuple[list[str], set[str]]:
    """The buses whose voltage binds, and the elements whose rating does."""
    bus_of = {watched.name: watched.bus for watched in site.network.voltages}
    buses = [bus_of[r.place] for r in found.reliefs if r.kind in ("v_max", "v_min")]
    rated = {relief.place for relief in found.reliefs if relief.kind == "thermal"}
    chains = (limit.merged for limit in site.limits.rows if limit.element in rated)
    return list(dict.fromkeys(buses)), rated.union(*chains)


def _strokes(
    links: Iterable[tuple[str, str]], places: dict[str, Place], straight: bool
) -> np.ndarray:
    """All the links as one line with gaps (2 × points): an element for each would be megabytes."""
    points: list[Place] = []
    for link in dict.fromkeys(links):
        if set(link) <= places.keys():
            start, end = sorted(places[bus] for bus in link)
            bend = [] if straight or start[1] == end[1] else [(start[0], end[1])]
            points += [start, *bend, end, (np.nan, np.nan)]
    return np.reshape(points, (-1, 2)).T


def _units(axes: Axes, sizes: dict[Place, float], names: dict[Place, list[str]]) -> None:
    ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
    kw = np.maximum([sizes[place] for place in ranked], 0)
    if not kw.any():
        if ranked:
            axes.plot(*np.transpose(ranked), "o", color=BLUE, fillstyle="none", label="candidate")
        return
    areas = kw * min(LARGEST_DISC / kw.max(), ALL_DISCS / kw.sum())
    style: dict = {"color": ORANGE, "alpha": 0.85}
    xs, ys = np.transpose(ranked)
    axes.scatter(xs, ys, areas, edgecolor="white", linewidth=0.6, zorder=3, **style)
    axes.plot([], [], "o", markersize=8, label="new PV", **style)

    texts = []
    for place in ranked[:LABELLED]:
        who = short(names[place][0]) if len(names[place]) == 1 else f"{len(names[place])} units"
        texts.append(f"{who}: {amount(sizes[place])} kW")
    _label(axes, np.array(ranked), np.sqrt(areas) / 2, texts)


def _label(axes: Axes, places: np.ndarray, radii: np.ndarray, texts: list[str]) -> None:
    """Put each text beside its disc where it hides least, or leave it out. All is in points."""
    axes.autoscale_view()
    axes.apply_aspect()
    scale = 72 / axes.figure.dpi
    centres = axes.transData.transform(places) * scale
    frame = axes.bbox.get_points() * scale
    drawn = axes.transData.transform(np.vstack([line.get_xydata() for line in axes.lines])) * scale
    drawn = np.linspace(drawn[:-1], drawn[1:], LINK_SAMPLES).reshape(-1, 2)
    # The middles and half-sizes of what must stay visible: the discs, then the labels.
    middles, halves = centres, np.column_stack([radii, radii])
    for place, centre, radius, text in zip(places, centres, radii, texts, strict=False):
        half = np.array([len(text) * LETTER[0], LETTER[1]]) / 2
        spots = centre + np.array(SIDES) * (half + radius + LABEL_GAP)
        inside = ((spots - half >= frame[0]) & (spots + half <= frame[1])).all(axis=1)
        free = inside & ~(np.abs(spots[:, None] - middles) < half + halves).all(axis=2).any(axis=1)
        if free.any():
            hidden = (np.abs(spots[:, None] - drawn) < half).all(axis=2).sum(axis=1)
            spot = spots[np.where(free, hidden, np.inf).argmin()]
            middles, halves = np.vstack([middles, spot]), np.vstack([halves, half])
            paper = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
            style: dict = {"size": "small", "ha": "center", "va": "center", "bbox": paper}
            axes.annotate(text, place, spot - centre, textcoords="offset points", **style)
