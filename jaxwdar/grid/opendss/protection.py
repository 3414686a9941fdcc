"""Fuses, relays and reclosers, reduced to the state in which they leave their switches.

They never reach the engine. There they would trip, every edit of one closes its line again, and a
fuse's `action` writes outside its memory.
"""

from dataclasses import dataclass, replace

from jaxwdar.errors import InputError
from jaxwdar.grid.opendss.syntax import Word, fields, number

PROTECTION = ("fuse", "relay", "recloser")
ALL_PHASES = 0


@dataclass(frozen=True)
class Protection:
    """One device: the terminal that it switches, and the conductors that it holds open."""

    element: str = ""
    terminal: int = 1
    opened: frozenset[int] = frozenset()
    """Counted from 1, or ALL_PHASES."""
    normally_open: bool = False

    def edited(self, kind: str, word: Word, origin: str) -> "Protection":
        """The device after one more property. As in the engine, it switches what it monitors."""
        key, value = word
        if key in ("monitoredobj", "switchedobj"):
            return replace(self, element=value.lower())
        if key in ("monitoredterm", "switchedterm"):
            return replace(self, terminal=int(number(value, origin)))
        if key not in ("action", "state", "normal"):
            return self
        states = [_is_open(key, state, origin) for state in fields(value)]
        if key == "normal":
            return replace(self, normally_open=any(states))
        if (kind, key) != ("fuse", "state"):
            return replace(self, opened=frozenset([ALL_PHASES] * any(states)))
        # A fuse's state is a list by phase, and the phases that it omits stay as they are.
        stay = {k for k in by_phase(self.opened) if k > len(states)}
        return replace(self, opened=frozenset(stay | {k + 1 for k, o in enumerate(states) if o}))


def by_phase(conductors: frozenset[int]) -> frozenset[int]:
    """The same conductors, with ALL_PHASES spelt out."""
    return conductors - {ALL_PHASES} | {1, 2, 3} if ALL_PHASES in conductors else conductors


def _is_open(key: str, state: str, origin: str) -> bool:
    if not state.lower().startswith(("o", "t", "c")):
        raise InputError(f"{origin}: {key}={state[:60]} is not a state. Write open or closed.")
    return not state.lower().startswith("c")
