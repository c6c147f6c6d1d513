"""Which families GNLS takes, and which reported ratios go with each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sm_synth.errors import InputError, place, refuse, studies_named, warn
from sm_synth.evidence.columns import RATIOS
from sm_synth.evidence.links import measure_under
from sm_synth.evidence.table import Table
from sm_synth.numerics.linalg import Array

_LINKS = {
    ("Gaussian", "identity"),
    ("Binomial", "logit"),
    ("Binomial", "probit"),
    ("Poisson", "log"),
}
_RATIO = {"logit": "or", "log": "rr"}


def link_of(family: object) -> str:
    """Name the link of a statsmodels family; None stands for the Gaussian."""
    if family is None:
        return "identity"
    name, link = type(family).__name__, type(getattr(family, "link", None)).__name__.lower()
    if (name, link) not in _LINKS:
        given = f"{name} with the {link} link" if hasattr(family, "link") else repr(family)
        raise InputError(
            f"family {given} is not supported. Pass one of sm.families.Gaussian(), "
            "sm.families.Binomial() with the logit or probit link, and sm.families.Poisson()."
        )
    return link


def check_links(table: Table, link: str) -> None:
    """Refuse ratios, links and offsets that do not give coefficients under `link`."""
    reasons = {
        "hr": "GNLS has no model of survival times. SlopeMeta pools log hazard ratios",
        "or": "that needs LogitGNLS",
        "rr": "that needs the Poisson family",
    }
    wrong = np.flatnonzero([m is not None and m != _RATIO.get(link) for m in table.measure])
    refuse(
        f"{table.where(row)}: its {RATIOS[table.measure[row]]} is not a coefficient under the "
        f"{link} link; {reasons[table.measure[row]]}."
        for row in wrong[np.unique(table.owner[wrong], return_index=True)[1]]
    )
    refuse(
        f"{place(name, None, None)}: it was fitted with the {own} link, and the full model has the "
        f"{link} link."
        for name, own in zip(table.name, table.link, strict=True)
        if own not in (None, link, "identity")
        and not (link == "log" and measure_under(own) == "rr")
    )
    refuse(
        f"{place(name, None, None)}: it was fitted with an {own}, and GNLS has none. SlopeMeta "
        "pools such models."
        for name, own in zip(table.name, table.offset, strict=True)
        if own
    )


def link_notes(table: Table, link: str, outcome: Array | None) -> Iterator[str]:
    """Warn where plain coefficients look as if they came from another family."""
    linear = ~np.isnan(table.mse) | (table.link == "identity")
    binary = ~np.isnan(table.events) | (outcome is not None and np.isin(outcome, (0, 1)).all())
    if link == "identity":
        doubted, doubt = binary & ~linear, "the outcome is binary. Logistic models need LogitGNLS"
    else:
        doubted, doubt = linear, "its link or mse marks a linear regression"
    if doubted.any():
        named = studies_named(table.name[doubted])
        warn(note := f"The {link} link is assumed for {named}, but {doubt}.")
        yield note
