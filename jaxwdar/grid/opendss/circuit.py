"""Collecting the vetted commands of one circuit."""

import difflib
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Command, Script
from jaxwdar.grid.files import Files
from jaxwdar.grid.notes import Findings, some
from jaxwdar.grid.opendss.data_files import FILE_PROPERTIES, array_from_file, curve_from_file
from jaxwdar.grid.opendss.protection import ALL_PHASES, PROTECTION, Protection, by_phase
from jaxwdar.grid.opendss.syntax import Word, entries, number, quote
from jaxwdar.grid.opendss.words import (
    ACTING,
    LEFT_OUT,
    PROPERTIES,
    expand,
    is_withheld,
    split_words,
)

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
_POSITIONS = ("tap", "taps", "tapnum", "states")
_INTERVALS = ("interval", "minterval", "sinterval")
_DEVICES = ("load", "generator", "pvsystem")
_TRANSFORMERS = ("transformer", "autotrans", "xfmrcode")
# Each of these overwrites a rating given before it with that of the object that it names.
_RATED_BY = {"linecode": "linecode", "xfmrcode": "xfmrcode", "geometry": "linegeometry"}
_ARRAYS = ("mult", "pmult", "qmult", "hour", "xarray", "yarray")
# Ignoring one of these changes the power flow.
_MISSED = ("usermodel", "growth", "yearly", "daily", "duty")


class Circuit:
    """What the files have said since the last `clear`."""

    def __init__(self, files: Files) -> None:
        self.files = files
        self.commands: list[Command] = []
        self.names: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.names["loadshape"]["default"] = None
        self.active = ""
        # Whether the file left its taps to a `solve`, rather than setting them afterwards.
        self.taps_solved = False
        self.controls_off = False
        self.freezes: dict[str, Command] = {}
        self.source_frequency: float | None = None
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.listed_kv: tuple[float, ...] = ()
        self.bus_base_volts: dict[str, float] = {}
        self.rated: set[str] = set()
        self.transformer_amps: dict[str, float] = {}
        self.by_power_factor: dict[str, bool] = {}
        self.points: dict[str, int] = {}
        self.uneven_shapes: set[str] = set()
        self.timed_shapes: set[str] = set()
        self.protection: dict[str, Protection] = {}
        self.opened: dict[tuple[str, int], frozenset[int]] = {}
        self.left_out: defaultdict[str, dict[str, str]] = defaultdict(dict)
        self.findings = Findings()

    def add(self, text: str, origin: str) -> None:
        """Pass a freshly written command on to the engine."""
        self.commands.append(Command(text, origin))

    def solve(self) -> None:
        """Take note of a `solve`, in which the file's controls would act."""
        if self.controls_off:
            return
        self.taps_solved = True
        for name, device in self.protection.items():
            opened = self.opened.get((device.element, device.terminal), frozenset())
            self.protection[name] = replace(device, opened=opened)

    def set_control_mode(self, off: bool, origin: str) -> None:
        """Take note of `set controlmode`."""
        self.controls_off = off
        self._freeze("controlmode", f"set controlmode={'off' if off else 'static'}", off, origin)

    def _freeze(self, key: str, text: str, stops: bool, origin: str) -> None:
        """Pass on a command that stops or starts a control.

        After a `solve`, stopping it holds a settled position. The study settles and holds that
        itself, so the command waits, and counts only if the file goes on to set positions.
        """
        self.freezes.pop(key, None)
        if stops and self.taps_solved:
            self.freezes[key] = Command(text, origin)
        else:
            self.add(text, origin)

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
        """Make an element the one that `~` and bare properties edit."""
        self.active = SOURCE if kind == "circuit" else f"{kind}.{name}"

    def create(self, target: str, words: list[Word], folder: Path, origin: str) -> None:
        """Obey `new`."""
        kind, name = self.identify(target, origin)
        self.select(kind, name)
        if kind == "circuit":
            if "source" in self.names["vsource"]:
                raise InputError(f"{origin}: this is a second circuit. Put `clear` before it.")
            # Shapes and codes may be defined before the circuit.
            self.commands.insert(0, Command("new circuit." + re.sub(r"\W", "_", name), origin))
            self.names["vsource"]["source"] = None
            self.edit(words, folder, origin)
        elif name in self.names[kind]:
            self.findings.note("Defined twice, so the second definition edits the first", target)
            self.edit(words, folder, origin)
        else:
            self.names[kind][name] = None
            self.edit(words, folder, origin, verb="new")

    def edit(self, words: list[Word], folder: Path, origin: str, verb: str = "edit") -> None:
        """Set properties of the active element."""
        kind, name = self.identify(self.active, origin)
        if kind in LEFT_OUT:
            self._edit_left_out(kind, words, origin)
            return
        self._require(kind, name, origin)
        if kind in PROTECTION:
            self._edit_protection(kind, words, origin)
            return
        element, text, stops = quote(self.active, origin), [], []
        for word in _named(kind, words, origin):
            for key, value in self._vet(kind, word, folder, origin):
                if kind in ("regcontrol", "capcontrol") and key in ("enabled", "maxtapchange"):
                    stops.append(Word(key, value))
                else:
                    text.append(f"{key}={quote(value, origin)}")
        if verb == "new" or text:
            self.add(" ".join([verb, element, *text]), origin)
        for key, value in stops:
            command = f"edit {element} {key}={quote(value, origin)}"
            stopped = not _is_yes(value) if key == "enabled" else not number(value, origin)
            self._freeze(f"{element}.{key}", command, stopped and verb == "edit", origin)

    def switch(self, verb: str, target: str, terminal: int, conductor: int, origin: str) -> None:
        """Obey `open` or `close`, for one conductor of a terminal or for ALL_PHASES."""
        kind, name = self.identify(target, origin)
        element = f"{kind}.{name}"
        if kind in LEFT_OUT:
            return
        self._require(kind, name, origin)
        place = (element, 1 if kind in _DEVICES else terminal)
        before = self.opened.get(place, frozenset())
        if verb == "open":
            self.opened[place] = before | {conductor}
        else:
            self.opened[place] = by_phase(before) - by_phase(frozenset([conductor]))
        if kind not in _DEVICES:
            self.add(f"{verb} {quote(element, origin)} {terminal} {conductor}", origin)

    def _require(self, kind: str, name: str, origin: str) -> None:
        if name not in self.names[kind]:
            raise InputError(f"{origin}: {kind}.{name} is not defined yet. Check its spelling.")

    def _edit_left_out(self, kind: str, words: list[Word], origin: str) -> None:
        properties = self.left_out[self.active]
        for key, value in _named(kind, words, origin) if kind in PROPERTIES else words:
            if key == "like":
                properties.update(self.left_out.get(f"{kind}.{value.lower()}", {}))
            else:
                properties["enabled" if len(key) > 1 and "enabled".startswith(key) else key] = value

    def _edit_protection(self, kind: str, words: list[Word], origin: str) -> None:
        device = self.protection.get(self.active, Protection())
        for word in _named(kind, words, origin):
            if word.name == "like":
                device = self.protection.get(f"{kind}.{word.value.lower()}", device)
            device = device.edited(kind, word, origin)
        before, self.protection[self.active] = self.protection.get(self.active), device
        switched, _, name = device.element.partition(".")
        if not device.opened and name not in self.names.get(switched, ()):
            return
        # As in the engine, each edit sets the switch to the device's own state.
        held_open = before is not None and before.opened
        if self.opened.get((device.element, device.terminal)) and not (device.opened or held_open):
            self.findings.warn(
                "Opened, but then closed again by defining or editing their protection, as in "
                "OpenDSS",
                device.element,
                remedy="Move the `open` after it if they should stay open.",
            )
        if device.element:
            self.switch("close", device.element, device.terminal, ALL_PHASES, origin)
            for conductor in sorted(device.opened):
                self.switch("open", device.element, device.terminal, conductor, origin)

    def edit_matching(self, target: str, words: list[Word], folder: Path, origin: str) -> None:
        """Obey `batchedit`."""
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
            say = self.findings.warn if key in _MISSED else self.findings.note
            say(f"The property `{key}` was ignored", self.active)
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
        count = len(entries(array.value))
        if array.name == "hour":
            self.timed_shapes.add(self.active)
        if 0 < self.points.get(self.active, 0) <= count:
            return [array]
        self.points[self.active] = count
        return [Word("npts", str(count)), array]

    def _track(self, kind: str, word: Word, origin: str) -> None:
        key, value = word
        if key in ("pf", "kvar"):
            self.by_power_factor[self.active] = key == "pf"
        if key in MAX_COUNTS:
            count = number(value, origin)
            if not (key != "npts") <= count <= MAX_COUNTS[key]:
                raise InputError(
                    f"{origin}: {key}={value} is not from 1 to {MAX_COUNTS[key]}. Correct it."
                )
            if key == "npts":
                self.points[self.active] = int(count)
        elif key in _INTERVALS:
            uneven = self.uneven_shapes
            (uneven.add if number(value, origin) <= 0 else uneven.discard)(self.active)
        elif key in _POWERS and value.lower().lstrip("+-") in ("nan", "inf"):
            number(value, origin)
        elif key == "vbus":
            # The engine looks this bus up at once, in the list that the file's own `calcv` made.
            self.add("makebuslist", origin)
        elif key in _POSITIONS:
            self.taps_solved = False
            self.commands += self.freezes.values()
            self.freezes.clear()
        elif kind in _TRANSFORMERS and key == "normamps":
            self.transformer_amps[self.active] = number(value, origin)
        elif key in ("normamps", "normhkva"):
            self.rated.add(self.active)
        elif kind in _TRANSFORMERS and key in ("kva", "kvas"):
            self.rated.discard(self.active)
        elif key in _RATED_BY or key == "like":
            self.rated.discard(self.active)
            if f"{_RATED_BY.get(key, kind)}.{value.lower()}" in self.rated:
                self.rated.add(self.active)

    def finish(self, source: str, base_frequency: float | None, frequency: float | None) -> Script:
        """The vetted script, at the user's `frequency`, else the source's, else the base one."""
        if "source" not in self.names["vsource"]:
            raise InputError(f"{source}: there is no `new circuit`. Give the feeder's master file.")
        findings = self.findings
        left_out = {
            element: properties
            for element, properties in self.left_out.items()
            if _is_yes(properties.get("enabled", "yes"))
        }
        for kind, reason in LEFT_OUT.items():
            if names := [name for name in self.names[kind] if f"{kind}.{name}" in left_out]:
                say = findings.warn if kind in ACTING else findings.note
                say(f"Left out {kind} {some(names)}: {reason}")
        # The engine would crash on looking up their hours.
        for shape in sorted(self.uneven_shapes - self.timed_shapes):
            self.add(f"edit {quote(shape, source)} interval=1", source)
            findings.warn("Shapes with neither an interval nor hours are taken as hourly", shape)
        for name, device in self.protection.items():
            findings.note("Protection never trips", name.replace(".", " ", 1))
            if device.normally_open and not self.opened.get((device.element, device.terminal)):
                reason = "Normally open, but closed in the file and so in the study"
                findings.warn(reason, name, remedy="Give them state=open to open them.")
        stated = frequency or self.source_frequency or base_frequency
        if stated is None:
            findings.note(f"No frequency is given, so {DEFAULT_FREQUENCY:g} Hz is assumed")
        elif stated <= 0:
            raise InputError(f"{source}: the frequency is {stated:g} Hz. Set it to 50 or 60.")
        elif stated != base_frequency:
            findings.note(f"The base frequency was set to the source's {stated:g} Hz")
        opened = {
            element: by_phase(conductors)
            for (element, _), conductors in self.opened.items()
            if conductors and element.partition(".")[0] in _DEVICES
        }
        return Script(
            source,
            tuple(self.commands),
            stated or DEFAULT_FREQUENCY,
            self.coordinates,
            self.listed_kv,
            self.bus_base_volts,
            frozenset(self.rated),
            findings.notes,
            findings.warnings,
            opened,
            self.transformer_amps,
            left_out=left_out,
            by_power_factor=frozenset(name for name, so in self.by_power_factor.items() if so),
        )


def _is_yes(value: str) -> bool:
    return value.lower().startswith(("y", "t"))


def _named(kind: str, words: list[Word], origin: str) -> list[Word]:
    """Give every value the full name of its property."""
    known = split_words(PROPERTIES[kind])
    named: list[Word] = []
    position = -1
    for name, value in words:
        if name:
            full = expand(name, PROPERTIES[kind])
            if full is None and (kind in PROTECTION or kind in LEFT_OUT):
                # Later versions of OpenDSS have many more settings, which no power flow reads.
                continue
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
