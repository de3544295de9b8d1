"""Showing a user's text as text, on a terminal or in a picture."""

from __future__ import annotations

import unicodedata

# Controls, formatting marks (which turn the direction of writing), lone surrogates, line breaks.
_HIDDEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def printable(text: object) -> str:
    """One line, with an escape in place of each character that acts rather than shows."""
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in _HIDDEN else c
        for c in str(text)
    )


def shortened(text: str, width: int) -> str:
    """The middle goes, since names often differ at their ends."""
    if len(text) <= width:
        return text
    return f"{text[: width // 2]}...{text[len(text) - (width - 3 - width // 2) :]}"
