"""Collecting the vetted commands of one circuit."""

import difflib
import re
from collections import defaultdict
from pathlib import Path

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Command, Script
from jaxwdar.grid.files import Files
from jaxwdar.grid.notes import some
from jaxwdar.grid.opendss.data_files import FILE_PROPERTIES, array_from_file, curve_from_file
from jaxwdar.grid.opendss.syntax import Word, fields, number, quote
from jaxwdar.grid.opendss.words import LEFT_OUT, PROPERTIES, expand, is_withheld, split_words

DEFAULT_FREQUENCY = 60.0
SOURCE = "vsource.source"
# The engine allocates by these counts without looking at them.
MAX_COUNTS = dict.fromkeys(("phases", "nphases", "nconds", "windings", "seasons"), 100) | {
    "numsteps": 1000,
    "shots": 1000,
    "npts": 10**7,
}
# Exports from data frames write a missing value as nan, which the engine accepts.
_POWERS = ("kw", "kvar", "kva", "pf", "pmpp", "normamps")
_TAPS = ("tap", "taps", "tapnum")
_RATINGS = ("normamps", "normhkva")
# Each of these overwrites a rating given before it with that of the object that it names.
_RATED_BY = {"linecode": "linecode", "xfmrcode": "xfmrcode", "geometry": "linegeometry"}
_ARRAYS = ("mult", "pmult", "qmult", "hour", "xarray", "yarray")
_CONTROLS_OFF = ("fuse", "relay", "recloser")


class Circuit:
    """What the files have said since the last `clear`."""

    def __init__(self, files: Files) -> None:
        self.files = files
        self.commands: list[Command] = []
        self.names: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.active = ""
        # Whether the file left its taps to a `solve`, rather than setting them afterwards.
        self.taps_solved = False
        self.controls_off = False
        self.source_frequency: float | None = None
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.listed_kv: tuple[float, ...] = ()
        self.bus_base_volts: dict[str, float] = {}
        self.rated: set[str] = set()
        self.points: dict[str, int] = {}
        self.uneven_shapes: set[str] = set()
        self.skipped: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, text: str, origin: str) -> None:
        if not self.commands and not text.startswith("new circuit."):
            raise InputError(
                f"{origin}: this comes before any `new circuit`. Give the feeder's master file."
            )
        self.commands.append(Command(text, origin))

    def identify(self, target: str, origin: str) -> tuple[str, str]:
        """The class and name of `class.name`; a bare name is of the class last used."""
        kind, dot, name = target.lower().partition(".")
        if not dot:
            kind, name = self.active.partition(".")[0], kind
        if not name or (kind not in PROPERTIES and kind not in LEFT_OUT and kind != "circuit"):
            raise InputError(
                f"{origin}: {target[:60]!r} is not an OpenDSS element. Write it like Line.name."
            )
        return kind, name

    def select(self, kind: str, name: str) -> None:
        self.active = SOURCE if kind == "circuit" else f"{kind}.{name}"

    def create(self, target: str, words: list[Word], folder: Path, origin: str) -> None:
        kind, name = self.identify(target, origin)
        self.select(kind, name)
        if kind == "circuit":
            if self.commands:
                raise InputError(f"{origin}: this is a second circuit. Put `clear` before it.")
            self.add("new circuit." + re.sub(r"\W", "_", name), origin)
            self.names["vsource"]["source"] = None
            self.edit(words, folder, origin)
        elif name in self.names[kind]:
            self.skipped["Defined twice, so the second definition edits the first"].append(target)
            self.edit(words, folder, origin)
        else:
            self.names[kind][name] = None
            self.edit(words, folder, origin, verb="new")

    def edit(self, words: list[Word], folder: Path, origin: str, verb: str = "edit") -> None:
        """Set properties of the active element."""
        kind, name = self.identify(self.active, origin)
        if kind in LEFT_OUT:
            return
        if name not in self.names[kind] and self.active != "loadshape.default":
            raise InputError(f"{origin}: {self.active} is not defined yet. Check its spelling.")
        text = [verb, quote(self.active, origin)]
        for word in _named(kind, words, origin):
            for key, value in self._vet(kind, word, folder, origin):
                text.append(f"{key}={quote(value, origin)}")
        self.add(" ".join(text), origin)

    def edit_matching(self, target: str, words: list[Word], folder: Path, origin: str) -> None:
        kind, _ = self.identify(target, origin)
        pattern = target.partition(".")[2]
        # A repeated group can take exponential time to match.
        if re.search(r"\)[*+{]", pattern):
            raise InputError(f"{origin}: the pattern {pattern!r} repeats a group. Simplify it.")
        try:
            matches = re.compile(".*" if pattern == "*" else pattern, re.IGNORECASE).search
        except re.error as error:
            raise InputError(f"{origin}: bad pattern {pattern!r} ({error}). Correct it.") from None
        for name in filter(matches, self.names[kind]):
            self.select(kind, name)
            self.edit(words, folder, origin)

    def _vet(self, kind: str, word: Word, folder: Path, origin: str) -> list[Word]:
        """What the engine may be told in place of `word`."""
        key, value = word
        saves = (kind, key) == ("loadshape", "action") and not value.lower().startswith("n")
        if saves or is_withheld(kind, key):
            self.skipped[f"The property `{key}` was ignored"].append(self.active)
            return []
        if kind == "vsource" and key in ("frequency", "basefreq"):
            if key == "frequency":
                self.source_frequency = number(value, origin)
            return []
        if key in FILE_PROPERTIES:
            columns = ["xarray", "yarray"] if kind == "xycurve" else ["mult"]
            columns += ["qmult"] * (key == "pqcsvfile")
            columns = ["hour"] * (self.active in self.uneven_shapes) + columns
            arrays = curve_from_file(word, columns, folder, self.files, origin)
            return [sized for array in arrays for sized in self._sized(array)]
        if "=" in value:
            word = Word(key, array_from_file(value, folder, self.files, origin))
        self._track(kind, word, origin)
        return self._sized(word) if key in _ARRAYS else [word]

    def _sized(self, array: Word) -> list[Word]:
        """Shorten a curve to its data: the engine would pad it with zeros."""
        count = len(fields(array.value))
        if 0 < self.points.get(self.active, 0) <= count:
            return [array]
        self.points[self.active] = count
        return [Word("npts", str(count)), array]

    def _track(self, kind: str, word: Word, origin: str) -> None:
        key, value = word
        if key in MAX_COUNTS:
            count = number(value, origin)
            if not (key != "npts") <= count <= MAX_COUNTS[key]:
                raise InputError(
                    f"{origin}: {key}={value} is not from 1 to {MAX_COUNTS[key]}. Correct it."
                )
            if key == "npts":
                self.points[self.active] = int(count)
        elif key == "interval" and not value.strip("0."):
            self.uneven_shapes.add(self.active)
        elif key in _POWERS and value.lower().lstrip("+-") in ("nan", "inf"):
            number(value, origin)
        elif key in _TAPS:
            self.taps_solved = False
        elif key in _RATINGS:
            self.rated.add(self.active)
        elif key in _RATED_BY or key == "like":
            self.rated.discard(self.active)
            if f"{_RATED_BY.get(key, kind)}.{value.lower()}" in self.rated:
                self.rated.add(self.active)

    def finish(self, source: str, base_frequency: float | None, frequency: float | None) -> Script:
        if not self.commands:
            raise InputError(f"{source}: there is no `new circuit`. Give the feeder's master file.")
        notes = [f"{reason}: {some(names)}." for reason, names in self.skipped.items()]
        for kind, names in self.names.items():
            if names and kind in LEFT_OUT:
                notes.append(f"Left out {kind} {some(names)}: {LEFT_OUT[kind]}.")
            elif names and kind in _CONTROLS_OFF:
                self.add(f"batchedit {kind}..* enabled=no", source)
                notes.append(f"Protection never trips: {kind} {some(names)}.")
        stated = frequency or self.source_frequency or base_frequency
        if stated is None:
            notes.append(f"No frequency is given, so {DEFAULT_FREQUENCY:g} Hz is assumed.")
        elif stated <= 0:
            raise InputError(f"{source}: the frequency is {stated:g} Hz. Set it to 50 or 60.")
        elif stated != base_frequency:
            notes.append(f"The base frequency was set to the source's {stated:g} Hz.")
        return Script(
            source,
            tuple(self.commands),
            stated or DEFAULT_FREQUENCY,
            self.coordinates,
            self.listed_kv,
            self.bus_base_volts,
            frozenset(self.rated),
            tuple(notes),
        )


def _named(kind: str, words: list[Word], origin: str) -> list[Word]:
    """Give every value the full name of its property."""
    known = split_words(PROPERTIES[kind])
    named: list[Word] = []
    position = -1
    for name, value in words:
        if name:
            full = expand(name, PROPERTIES[kind])
            if full is None:
                nearest = difflib.get_close_matches(name, known, n=1)
                remedy = f"Did you mean {nearest[0]}?" if nearest else "Remove it."
                raise InputError(f"{origin}: a {kind} has no property {name[:60]!r}. {remedy}")
            position = known.index(full)
        elif not value:
            continue
        else:
            position += 1
        if position >= len(known):
            raise InputError(f"{origin}: {value[:60]!r} belongs to no property. Remove it.")
        if value:
            named.append(Word(known[position], value))
    return named
