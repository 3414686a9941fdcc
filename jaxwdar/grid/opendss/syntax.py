"""Splitting OpenDSS lines into words, and writing words back so that they stay words."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxwdar.errors import InputError

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
# As in the engine, a quotation does not nest and may run to the end of the line.
_QUOTED = r"""\"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_WORD = re.compile(rf"\s*({_QUOTED}|(?:[^\s,=!/]|/(?!/))*)\s*([,=]?)")
_PLAIN = re.compile(r"""(?!["'(\[{@])(?:[^\s,=!/]|/(?!/))+""")
# The engine would silently take the tail of kw=2,5 for the next property, the power factor.
_DECIMAL_COMMA = re.compile(r"\b(\w+)\s*=\s*(-?\d+),\d+(?=\s|$)")
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "\u200b": ""})


class Word(NamedTuple):
    name: str
    """Lower case; empty for a value given by position."""
    value: str


def statements(text: str, file: str) -> Iterator[tuple[str, list[Word]]]:
    """Each line that says something, with its place in `file`."""
    in_comment = False
    for number, line in enumerate(text.translate(_TYPOGRAPHY).split("\n"), start=1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        words = split(f"~ {line[1:]}" if line.startswith("~") else line)
        origin = f"{file}, line {number}"
        for comma in _DECIMAL_COMMA.finditer(line):
            if Word(comma[1].lower(), comma[2]) in words:
                raise InputError(
                    f"{origin}: {comma[0]} has a decimal comma. Write it with a point."
                )
        if any(word.name or word.value for word in words):
            yield origin, words


def split(line: str) -> list[Word]:
    words: list[Word] = []
    name, position = "", 0
    while position < len(line) and not line.startswith(("!", "//"), position):
        match = _WORD.match(line, position)
        assert match is not None  # Every part of the pattern is optional.
        token, separator = match.groups()
        position = match.end()
        if token[:1] in _CLOSERS:
            token = token[1:].removesuffix(_CLOSERS[token[0]])
        if separator == "=" and not name:
            name = token.lower()
        else:
            words.append(Word(name, " ".join(token.split())))
            name = ""
    return words


def quote(value: str, origin: str) -> str:
    """`value` as one word that the engine reads literally."""
    # The engine reads `file=` inside any array, and expands a leading @, even within quotes.
    if value.isprintable() and "=" not in value and not value.startswith("@"):
        if _PLAIN.fullmatch(value):
            return value
        for opener in "[\"'({":
            if _CLOSERS[opener] not in value:
                return f"{opener}{value}{_CLOSERS[opener]}"
    raise InputError(
        f"{origin}: cannot read the value {value[:60]!r}. "
        "Look for an unclosed bracket or quote, or an @variable that no `var` defines."
    )


def number(value: str, origin: str) -> float:
    try:
        result = float(value)
    except ValueError:
        result = float("nan")
    if not abs(result) < float("inf"):
        raise InputError(f"{origin}: {value[:60]!r} is not a number. Write it like 12.47.")
    return result


def fields(line: str) -> list[str]:
    """The entries of an array, or of one row of a data file."""
    return [field.strip("\"'") for field in line.replace(",", " ").split()]


def comment(text: str) -> str:
    return "! " + "".join(letter if letter.isprintable() else " " for letter in text)
