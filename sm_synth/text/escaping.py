"""Making names from users' files safe in LaTeX and in a spreadsheet."""

from __future__ import annotations

import re

# What a spreadsheet would run, after any apostrophes that already protect it.
_RUNS = re.compile(r"'*\s*[=+\-@\t\r]")


_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"${char}$" for char in "<>|"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after \\, these would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}


def latex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_LATEX.get(char, char) for char in text)


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run."""
    return "'" + text if _RUNS.match(text) else text


def unprotect(text: str) -> str:
    """Undo `protect`."""
    return text[1:] if text[:1] == "'" and _RUNS.match(text) else text
