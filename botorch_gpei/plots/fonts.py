"""Finding an installed font for the letters that Matplotlib's own lacks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text


def give_letters(panels: Sequence[Axes]) -> None:
    """Adds a font to each text of these axes' figure that has a letter which its own font lacks."""
    for text in panels[0].figure.findobj(Text):
        if (words := text.get_text()).isascii():
            continue
        own = font_manager.findfont(text.get_fontproperties())
        fonts = {_font_with(letter) for letter in set(words) if not _has(own, letter)}
        families = list(text.get_fontfamily())
        text.set_fontfamily(families + sorted(f for f in fonts if f and f not in families))


@cache
def _font_with(letter: str) -> str | None:
    """An upright one, and by preference one without serifs."""
    fonts = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    for font in sorted(fonts, key=lambda font: ("Sans" not in font.name, font.name)):
        if "lastresort" not in font.name.lower().replace(" ", "") and _has(font.fname, letter):
            return font.name
    return None


def _has(path: str, letter: str) -> bool:
    with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be read
        return letter.isspace() or font_manager.get_font(path).get_char_index(ord(letter)) > 0
    return False
