"""What a model's name and its footnote say of its adjusters: ``Model 1 plus sex and BMI``."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sm_synth.terms import syntax
from sm_synth.terms.spelling import find, fold
from sm_synth.terms.term import Term
from sm_synth.text.cells import is_unknown

_OPENING = re.compile(
    r"(?:(?:further|additionally|also) )?(?:(?:adjusted|controlled|adjusting) for|as in|as for):? ",
    re.IGNORECASE,
)
_ADDS = re.compile(r"\+|(?:further|additionally|also|plus|as above)\b", re.IGNORECASE)
_BETWEEN = re.compile(r"[,;+&]|(?:^| )(?:and|plus) ", re.IGNORECASE)
_FILLER = re.compile(r"further|additionally|also|as above", re.IGNORECASE)
_NOTHING = re.compile(r"none|nothing|nil|no(?: adjustments?| covariates| confounders)?", re.I)
_UNLISTED = re.compile(
    r"yes|etc|(?:multi\w*|various|several|many|others?|all|full\w*|adj\w*|\d+)"
    r"(?: (?:adjusted|adjustment|covariates|confounders|variables|factors|others))?"
    r"|covariates|confounders",
    re.IGNORECASE,
)
_MODEL = re.compile(
    r"(?:(?:all |the )*(?:covariates|variables|factors|those) (?:in|of|from) |as )?"
    r"model ?(\w{1,3})(?: (?:covariates|variables|factors))?",
    re.IGNORECASE,
)
_CRUDE = re.compile(r"\b(?:crude|(?:un|non|not)[- ]?adj\w*|(?:uni|bi)varia(?:te|ble)|c[ohr]r)\b")
_ADJUSTED = re.compile(r"\b(?:adj|multi|a[ohr]r\b)")
_DEGREES = re.compile(r"\w+ly|multi\w*|model|\d+|and|full|final|basic|the|all")


def _claims(model: str | None) -> str:
    """Return a model's name in lower case, less any ``not adjusted for BMI``."""
    text = (model or "")[:200].lower().replace("_", " ")
    return re.sub(r"\b(?:un|non|not)[- ]?adj\w* for .*", "", text)


def is_crude(model: str | None) -> bool:
    """Say whether a model's name, such as ``Model 1 (crude)``, says that it adjusts for nothing."""
    return bool(model and _CRUDE.search(_claims(model))) and not claims_adjustment(model)


def claims_adjustment(model: str | None) -> bool:
    """Say whether a model's name, such as ``multivariable``, says that it has adjusters."""
    return bool(_ADJUSTED.search(_CRUDE.sub("", _claims(model))))


def named_adjusters(model: str | None) -> list[str]:
    """Return ``age`` and ``sex`` from the name ``Age- and sex-adjusted``."""
    text = _CRUDE.sub("", _claims(model))
    match = re.search(r"\badj\w*\.? for ([\w, -]+)", text) or re.search(r"([\w, -]+)\badj", text)
    words = re.findall(r"\w+", match[1]) if match else []
    return [word for word in words if not _DEGREES.fullmatch(word)]


def model_key(name: str) -> str:
    """Return the same text for ``Model 2``, ``2`` and ``model 2 (adjusted)``."""
    match = _MODEL.match(name)
    return fold(match[1]) if match and not name[match.end() :][:1].isalnum() else fold(name)


class Footnote(NamedTuple):
    """One cell of ``adjusted_for``.

    Attributes
    ----------
    variables, models : list of str
        The adjusters that it names, and the models that it builds on.
    adds : bool
        Whether it builds on the model before, as ``further adjusted for sex`` does.
    crude : bool
        Whether it only says ``unadjusted``, ``none`` or the like.
    unlisted : list of str
        Its words for adjusters that it does not name, such as ``others``.
    """

    variables: list[str]
    models: list[str]
    adds: bool
    crude: bool
    unlisted: list[str]


def read_footnote(text: str) -> Footnote:
    """Read ``Adjusted for age, sex and BMI``, ``Model 1 + smoking`` or ``+ smoking``."""
    text = " ".join(text.split())
    pieces = [piece for piece in _pieces(text) if piece and not _FILLER.fullmatch(piece)]
    nothing = [
        piece for piece in pieces if _CRUDE.fullmatch(piece.lower()) or _NOTHING.fullmatch(piece)
    ]
    unlisted = [piece for piece in pieces if _UNLISTED.fullmatch(piece) or is_unknown(piece)]
    pieces = [piece for piece in pieces if piece not in nothing + unlisted]
    models = [f"Model {match[1]}" for match in map(_MODEL.fullmatch, pieces) if match]
    variables = [piece for piece in pieces if not _MODEL.fullmatch(piece)]
    adds = bool(_ADDS.match(text)) and not models
    return Footnote(variables, models, adds, bool(nothing) and not pieces, unlisted)


def _pieces(text: str) -> list[str]:
    """Split a list at the separators outside brackets."""
    pieces, start = [], 0
    for separator in _BETWEEN.finditer(text):
        before = text[start : separator.start()]
        if sum(map(before.count, "([")) == sum(map(before.count, ")]")):
            pieces.append(before)
            start = separator.end()
    pieces = [piece.strip(" .") for piece in (*pieces, text[start:])]
    return [
        piece[opening.end() :] if (opening := _OPENING.match(piece)) else piece for piece in pieces
    ]


def unreported(adjusters: Sequence[Term], labels: Collection[Term]) -> list[Term]:
    """Leave out an adjuster that the regression reports in some form, such as ``log(hdl)``."""
    alone = [label.codes[0] for label in labels if len(label.codes) == 1]
    # A square comes beside its variable, and not in its place.
    held = {
        v for code in alone if "**" not in code for v in syntax.variables(syntax.code_for(code))
    }
    return [adjuster for adjuster in adjusters if find(adjuster.text, held) is None]
