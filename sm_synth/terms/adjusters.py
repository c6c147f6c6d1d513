"""A footnote's list of adjusters: ``Adjusted for age, sex and BMI``."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from sm_synth.terms import syntax
from sm_synth.terms.labels import Label
from sm_synth.terms.spelling import find, fold

_OPENING = re.compile(
    r"(?:(?:further|additionally|also) )?(?:(?:adjusted|controlled|adjusting) for|as in|as for):? ",
    re.IGNORECASE,
)
_BETWEEN = re.compile(r"[,;+&]| (?:and|plus) ", re.IGNORECASE)
_NOTHING = {"none", "nothing", "crude", "unadjusted", "no", "univariable", "univariate"}


def says_unadjusted(text: str) -> bool:
    """Say whether a model's name, or a footnote's word, says that there are no adjusters."""
    return fold(text) in _NOTHING


def _pieces(text: str) -> list[str]:
    """Split a list at the separators outside brackets."""
    pieces, start = [], 0
    for found in _BETWEEN.finditer(text):
        before = text[start : found.start()]
        if sum(map(before.count, "([")) == sum(map(before.count, ")]")):
            pieces.append(before)
            start = found.end()
    pieces = [piece.strip(" .") for piece in (*pieces, text[start:])]
    pieces = [piece[own.end() :] if (own := _OPENING.match(piece)) else piece for piece in pieces]
    return [piece for piece in pieces if piece and not says_unadjusted(piece)]


def adjusters_in(text: str, models: Mapping[str, Sequence[str]]) -> list[str]:
    """List the adjusters. ``Model 1 plus BMI`` takes in those of one of the study's `models`."""

    def same(name: str) -> str:
        return fold(name).removeprefix("model")

    found: list[str] = []
    for piece in _pieces(" ".join(text.split())):
        earlier = find(piece, models, same) if fold(piece).startswith("model") else None
        found += [piece] if earlier is None else models[earlier]
    return found


def unreported(adjusters: Sequence[Label], labels: Collection[Label]) -> list[Label]:
    """Leave out an adjuster that the regression reports in some form, such as ``log(hdl)``."""
    alone = [label.codes[0] for label in labels if len(label.codes) == 1]
    # A square comes beside its variable, and not in its place.
    held = {
        v for code in alone if "**" not in code for v in syntax.variables(syntax.code_for(code))
    }
    return [own for own in adjusters if find(own.text, held) is None]
