"""Units as headers spell them."""

import re

_KILO = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_SPELLINGS = {
    "W/m2": r"wh?\s*(?:/|per|_)\s*m\^?[2²]|w\s*m-2",
    "W/kW": r"wh?\s*(?:/|per|_per_)\s*kwp?",
    "fraction": r"kwh?\s*(?:/|per|_per_)\s*kwp?|p\.?u\.?|capacity[ _]?factor|cf",
    "percent": r"%|percent",
    "kW": r"kwh/h",
    "MWh": r"mwh",
    "kWh": r"kw[ ·.-]?h|kilowatt[ -]?(?:hours?|stunden?|heures?|uur)",
    "Wh": r"wh|watt[ -]?hours?",
}
# Tried last: each is the start of an energy unit.
_POWERS = {"MW": r"mw", "kW": r"kw|kilowatts?", "W": r"w|watts?"}
_PATTERNS = [
    (unit, re.compile(rf"(?<![^\W\d_])(?:{spelling})(?![^\W_])", re.IGNORECASE))
    for unit, spelling in (*_SPELLINGS.items(), *_POWERS.items())
]
# A lone W is as likely to be a phase or "west", unless it is set off as a unit.
_LONE_W = re.compile(
    r"[(\[]\s*w\s*[)\]]|^w$|(?:\b(?:in|en|p)|power|load|pv|output|ac|"
    r"demand|port|tion|leistung|vermogen|puissance|poten[zc]i?a|value)[ _]w$|watt",
    re.I,
)

# What follows the number in a cell such as "0.43 kWh".
CELL_UNIT = re.compile(r"(?<=\d)\s*([km]?wh?)$", re.IGNORECASE)


def find_unit(text: str) -> str | None:
    """The unit that a heading names, if any."""
    text = re.sub(r"(?<=[a-z]{2})(?=[kK]W)", " ", text)  # "DemandkW"
    text = re.sub(r"(?<![a-z])k[ _](?=w)", "k", text, flags=re.IGNORECASE)  # "K Wh"
    for unit, pattern in _PATTERNS:
        if pattern.search(text) and (unit != "W" or _LONE_W.search(text)):
            return unit
    return None


def is_unit(text: str) -> bool:
    """Whether a cell is a unit and nothing more."""
    return any(pattern.fullmatch(text.strip("()[] ")) for _, pattern in _PATTERNS)


def without_unit(text: str) -> str:
    """The name in a header such as "Load 7 (kWh/hh)"."""
    if find_unit(text) is None:
        return text
    bare = re.sub(r"[(\[][^()\[\]]*[)\]]", lambda m: "" if find_unit(m[0]) else m[0], text)
    if bare == text:
        for _, pattern in _PATTERNS:
            bare = pattern.sub("", bare)
    return bare.strip(" _-/")


def is_energy(unit: str) -> bool:
    """Whether a unit is Wh, kWh or MWh."""
    return unit.endswith("Wh")


def kilo(unit: str) -> float:
    """kW, or kWh, in one of this unit."""
    return _KILO[unit.lower().removesuffix("h")]
