"""Text that every reader and message needs: recognising Unicode, and shortening a list of names."""

import codecs
from collections.abc import Sequence

# UTF-32's marks begin as UTF-16's do, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFF_BYTES = 4096
SHOWN = 3  # names in a list, before "and 12 more"


def evident_encoding(raw: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if any."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:_SNIFF_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 4 * max(even, odd) > len(head):  # UTF-16 without its mark: every other byte is zero
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def listed(names: Sequence[str], shown: int = SHOWN) -> str:
    """Such as "a, b, c and 12 more"."""
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest
