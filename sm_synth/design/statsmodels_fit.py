"""What a fitted statsmodels model knows of its own design."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from sm_synth.terms.labels import factor_key, level_name, parse_label

_LINKS = {
    "Logit": "logit",
    "Probit": "probit",
    "CountModel": "log",
    "PHReg": "hazard",
}


def reference_levels_of(model: Any, labels: Iterable[str]) -> dict[str, str]:
    """Return, by key, the level that each treatment-coded factor is compared with."""
    # statsmodels 0.14 says design_info and 0.15 model_spec, which may be formulaic's.
    info = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if info is not None and hasattr(info, "factor_infos"):
        found = {factor.name(): own.categories for factor, own in info.factor_infos.items()}
    else:
        states = getattr(info, "encoder_state", {})
        found = {name: state.get("categories") for name, (_, state) in states.items()}

    parts = {part for label in labels for part in parse_label(label).parts}
    references = {}
    for name, categories in found.items():
        key = factor_key(name)
        reported = {part.level for part in parts if (part.factor, part.kind) == (key, "contrast")}
        others = {level_name(level) for level in categories or ()} - reported
        if reported and len(others) == 1:
            references[key] = others.pop()
    return references


def link_name_of(model: Any) -> str | None:
    """Return a model's link in lower case, ``"hazard"`` for a Cox model, or None if unknown."""
    if hasattr(model, "family"):
        return type(model.family.link).__name__.lower()
    return next((_LINKS[c.__name__] for c in type(model).__mro__ if c.__name__ in _LINKS), None)
