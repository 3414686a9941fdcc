"""Reading OpenDSS files without running them.

A `.dss` file is a program that can overwrite files and load libraries, and no engine switch stops
it. So includes are followed here, and each command that describes the circuit is written afresh
from its parsed words. No line of the user's ever reaches the engine.
"""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from jaxwdar.errors import InputError
from jaxwdar.grid.feeder import Script
from jaxwdar.grid.files import Files, find
from jaxwdar.grid.opendss.circuit import Circuit
from jaxwdar.grid.opendss.data_files import read_coordinates
from jaxwdar.grid.opendss.protection import ALL_PHASES
from jaxwdar.grid.opendss.syntax import Word, entries, number, quote, split, statements
from jaxwdar.grid.opendss.words import COMMANDS, OPTIONS, expand

MAX_INCLUDE_DEPTH = 32
MAX_STATEMENTS = 2_000_000

_PASSED_OPTIONS = (
    "loadmult",
    "genmult",
    "year",
    "%growth",
    "earthmodel",
    "longlinecorrection",
    "allocationfactors",
    "cfactors",
)
_SWITCHING = ("open", "close", "enable", "disable")
# The study does these itself, at the right moment, so leaving them out is not worth a note.
_REDUNDANT = ("calcvoltagebases", "makebuslist", "buildy", "reprocessbuses", "init")
# Skipping one of these would silently study a different network from the one that the file means.
_RESHAPING = ("remove", "reconductor", "makeposseq", "distribute")
_VARIABLE = re.compile(r"(?<!\w)@[^\s.,|()\[\]{}\"']+")


def read_script(path: Path, frequency: float | None = None) -> Script:
    """Vet the master file `path` and all that it includes, at `frequency` Hz if that is given.

    Raises:
        InputError: a file is missing or a line cannot be read. The message names the line.
    """
    reader = _Reader(path.parent)
    reader.include(path, str(path))
    return reader.circuit.finish(str(path), reader.base_frequency, frequency)


def vet_statements(
    lines: Iterable[tuple[str, str]], source: str, frequency: float | None = None
) -> Script:
    """Vet commands that were written in memory, each given after the place that it describes."""
    reader = _Reader(Path())
    reader.run((origin, split(text)) for origin, text in lines)
    return reader.circuit.finish(source, reader.base_frequency, frequency)


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.files = Files()
        self.circuit = Circuit(self.files)
        self.base_frequency: float | None = None
        self.variables: dict[str, str] = {}
        self.open_files: list[Path] = []
        self.count = 0

    def include(self, path: Path, origin: str) -> None:
        text = self.files.read_text(path, origin)
        if path.resolve() in self.open_files:
            raise InputError(f"{origin}: {path.name} includes itself. Remove this line.")
        if len(self.open_files) > MAX_INCLUDE_DEPTH:
            raise InputError(
                f"{origin}: includes go more than {MAX_INCLUDE_DEPTH} deep. "
                "Redirect to the files from the master."
            )
        self.open_files.append(path.resolve())
        self.folder = path.parent
        self.run(statements(text, str(path)))
        self.open_files.pop()

    def run(self, lines: Iterable[tuple[str, list[Word]]]) -> None:
        for origin, words in lines:
            self.count += 1
            if self.count > MAX_STATEMENTS:
                raise InputError(
                    f"{origin}: the feeder has more than {MAX_STATEMENTS} commands. "
                    "Study one feeder at a time."
                )
            first, *rest = (Word(name, self._substitute(value)) for name, value in words)
            if first.name:
                # `Line.a.length=2` edits that element, and `length=2` the last one used.
                target, _, key = first.name.rpartition(".")
                if target:
                    self.circuit.select(*self.circuit.identify(target, origin))
                self.circuit.edit([Word(key, first.value), *rest], self.folder, origin)
                continue
            command = expand(first.value, COMMANDS)
            if command is None:
                raise InputError(
                    f"{origin}: {first.value[:60]!r} is not an OpenDSS command. "
                    "Correct it, or start the line with ! to make it a comment."
                )
            self._obey(command, rest, origin)

    def _substitute(self, value: str) -> str:
        if "@" not in value:
            return value
        return _VARIABLE.sub(lambda name: self.variables.get(name[0].lower(), name[0]), value)

    def _obey(self, command: str, words: list[Word], origin: str) -> None:
        circuit = self.circuit
        target = words[0].value if words else ""
        if command == "new":
            circuit.create(target, words[1:], self.folder, origin)
        elif command in ("edit", "select"):
            circuit.select(*circuit.identify(target, origin))
            if command == "edit":
                circuit.edit(words[1:], self.folder, origin)
        elif command in ("more", "m", "~"):
            circuit.edit(words, self.folder, origin)
        elif command == "batchedit":
            circuit.edit_matching(target, words[1:], self.folder, origin)
        elif command in ("redirect", "compile"):
            before = self.folder
            self.include(find(_file_name(words), self.folder, origin), origin)
            if command == "redirect":
                self.folder = before
        elif command in ("set", "solve"):
            for word in words:
                self._set(expand(word.name, OPTIONS), word.value, origin)
            if command == "solve":
                circuit.solve()
        elif command in ("clear", "clearall"):
            self.circuit = Circuit(self.files)
        elif command in _SWITCHING:
            self._switch(command, target, words[1:], origin)
        elif command in ("buscoords", "latlongcoords"):
            self._read_map(_file_name(words), command == "latlongcoords", origin)
        elif command in ("setbusxy", "setkvbase"):
            self._set_bus(command, words, origin)
        elif command == "var":
            self.variables.update(word for word in words if word.name)
        elif command == "cd":
            self._set("datapath", _file_name(words), origin)
        elif command in _RESHAPING:
            raise InputError(
                f"{origin}: `{command}` rebuilds the circuit, which is not supported. Remove the "
                "line, or run the file in OpenDSS, `save circuit`, and give the saved master."
            )
        elif command == "allocateloads":
            circuit.findings.warn(
                "Loads keep their sizes from before the allocation at",
                origin,
                remedy="Run it in OpenDSS, and redirect to its `export allocationfactors`.",
            )
        elif command not in _REDUNDANT:
            circuit.findings.note("These commands were not run", command)

    def _set(self, option: str | None, value: str, origin: str) -> None:
        circuit = self.circuit
        if option in ("defaultbasefrequency", "basefrequency"):
            self.base_frequency = number(value, origin)
        elif option == "voltagebases":
            circuit.listed_kv = tuple(number(kv, origin) for kv in entries(value))
        elif option == "controlmode":
            circuit.set_control_mode(value.lower().startswith("o"), origin)
        elif option == "cktmodel" and value.lower().startswith("p"):
            circuit.findings.warn(
                "The file is a positive-sequence model, so its powers are those of one phase"
            )
        elif option in _PASSED_OPTIONS:
            circuit.add(f"set {option}={quote(value, origin)}", origin)
        elif option == "datapath":
            try:
                self.folder = find(value, self.folder, origin)
            except InputError:
                circuit.findings.note("These folders do not exist here and were ignored", value)
        elif option in ("object", "element"):
            circuit.select(*circuit.identify(value, origin))
        elif option is not None:
            circuit.findings.note("These options were ignored", option)

    def _switch(self, command: str, target: str, words: list[Word], origin: str) -> None:
        circuit = self.circuit
        kind, name = circuit.identify(target, origin)
        if command in ("enable", "disable"):
            for each in circuit.names[kind] if name == "*" else [name]:
                circuit.select(kind, each)
                circuit.edit([Word("enabled", str(command == "enable"))], self.folder, origin)
            return
        circuit.select(kind, name)
        # The engine takes these two by position, whatever they are called.
        where = [int(number(word.value, origin)) for word in words[:2]]
        terminal, conductor = (*where, *(1, ALL_PHASES)[len(where) :])
        circuit.switch(command, circuit.active, terminal, conductor, origin)

    def _read_map(self, name: str, latitude_first: bool, origin: str) -> None:
        try:
            path = find(name, self.folder, origin)
        except InputError:
            self.circuit.findings.note("No map: these coordinate files were not found", name)
            return
        coordinates = read_coordinates(path, self.files, origin)
        if not coordinates:
            self.circuit.findings.note("No map: these files have no rows of bus, x and y", name)
        for bus, (x, y) in coordinates.items():
            self.circuit.coordinates[bus] = (y, x) if latitude_first else (x, y)

    def _set_bus(self, command: str, words: list[Word], origin: str) -> None:
        if len(words) < (3 if command == "setbusxy" else 2):
            raise InputError(f"{origin}: `{command}` lacks a bus or a value. Complete it.")
        bus, first = words[0].value.lower(), number(words[1].value, origin)
        if command == "setbusxy":
            self.circuit.coordinates[bus] = (first, number(words[2].value, origin))
        elif first > 0:
            to_neutral = 1.0 if words[1].name == "kvln" else math.sqrt(3)
            self.circuit.bus_base_volts[bus] = 1000 * first / to_neutral


def _file_name(words: list[Word]) -> str:
    """People leave names with spaces unquoted."""
    return " ".join(word.value for word in words)
