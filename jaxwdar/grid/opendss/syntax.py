"""Splitting OpenDSS lines into words, and writing words back so that they stay words."""

import math
import operator
import re
from collections.abc import Callable, Iterator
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
# The engine's inline arithmetic: how many numbers each word takes, and what it makes of them.
_OPERATORS: dict[str, tuple[int, Callable[..., float]]] = {
    "+": (2, operator.add),
    "-": (2, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (2, math.pow),
    "pi": (0, lambda: math.pi),
    "sqr": (1, lambda x: x * x),
    "sqrt": (1, math.sqrt),
    "inv": (1, lambda x: 1 / x),
    "exp": (1, math.exp),
    "ln": (1, math.log),
    "log10": (1, math.log10),
    "sin": (1, lambda x: math.sin(math.radians(x))),
    "cos": (1, lambda x: math.cos(math.radians(x))),
    "tan": (1, lambda x: math.tan(math.radians(x))),
    "asin": (1, lambda x: math.degrees(math.asin(x))),
    "acos": (1, lambda x: math.degrees(math.acos(x))),
    "atan": (1, lambda x: math.degrees(math.atan(x))),
    "atan2": (2, lambda y, x: math.degrees(math.atan2(y, x))),
}


class Word(NamedTuple):
    """One value of a command, without its quotes or brackets."""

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
    """The words of one line, up to any comment."""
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
    """A finite number, written plainly or in reverse Polish notation, such as `4.16 3 sqrt /`.

    Raises:
        InputError: `value` is neither. The message starts with `origin`.
    """
    try:
        result = _evaluate(fields(value.lower()))
    except (ArithmeticError, TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{origin}: {value[:60]!r} is not a number. Write it like 12.47.")
    return result


def _evaluate(words: list[str]) -> float:
    stack: list[float] = []
    for word in words:
        if word == "swap":
            stack[-2:] = stack[:-3:-1]
        elif word in _OPERATORS:
            count, function = _OPERATORS[word]
            start = max(len(stack) - count, 0)
            stack[start:] = [function(*stack[start:])]
        else:
            stack.append(float(word))
    # The engine would take the last of several numbers, and so read 2,5 as 5.
    (result,) = stack
    return result


def entries(array: str) -> list[str]:
    """The entries of an array, each of which may be bracketed arithmetic."""
    if _CLOSERS.keys().isdisjoint(array):
        return fields(array)
    return [word.value for word in split(array) if word.value]


def fields(line: str) -> list[str]:
    """The cells of one row of a data file, or of an array of plain words."""
    return [field.strip("\"'") for field in line.replace(",", " ").split()]


def comment(text: str) -> str:
    """`text` as a comment of one line."""
    return "! " + "".join(letter if letter.isprintable() else " " for letter in text)
