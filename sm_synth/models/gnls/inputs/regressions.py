"""Which families GNLS takes, and each regression's link and design under them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.columns import RATIOS
from sm_synth.evidence.links import measure_under
from sm_synth.evidence.sampling import CASE_CONTROL, COHORT, read_design
from sm_synth.evidence.table import Table, one_value
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import Regressions, each_named, who
from sm_synth.models.gnls.problem import COX
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import warn
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import Objects, objects

_LINKS = {
    ("Gaussian", "identity"),
    ("Binomial", "logit"),
    ("Binomial", "probit"),
    ("Poisson", "log"),
}
_LINK_OF = {"or": "logit", "rr": "log", "hr": COX}
_NEEDS = {
    "hr": "that needs CoxGNLS",
    "or": "that needs LogitGNLS",
    "rr": "that needs the Poisson family, or LogitGNLS",
}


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


@dataclass(frozen=True)
class Methods:
    """How each regression was sampled and fitted. Each array is (k,).

    `events` is ``events / n`` where the projection needs it, and otherwise NaN.
    """

    link: Objects
    design: Objects
    events: Array
    offset: Mask
    robust: Mask
    notes: list[str]


def by_study(table: Table, name: str) -> Objects:
    """Return each regression's value of a column that a study's regressions must share."""
    values = table.by_regression(name)
    folded = objects([text and fold(text) for text in values])
    source, clashes = one_value(folded, table.study, table.study.max() + 1)
    refuse(
        f"{place(table.name[i], None, None)}: its models differ in {name}, so they are not of one "
        "sample. Name them as separate studies."
        for i in clashes
    )
    return objects([*values, None])[source[table.study]]


def methods_of(table: Table, link: str, offset: bool, reference_events: float) -> Methods:
    """Read each regression's link and design, and refuse those that `link` cannot explain.

    `offset` says that the full model has one, and `reference_events` is the share of reference
    rows with an event, or NaN.
    """
    links, notes = _links(table, link), list[str]()
    design = _designs(table, kind_of(link).usual_design, notes)
    none = np.zeros(len(table), dtype=bool)
    everyone = Regressions(table, ~none, links, none, reference_events)
    for name in dict.fromkeys(design):
        refuse(DESIGNS[name].faults(replace(everyone, chosen=design == name), link))
    if (other := links != link).any():
        notes.append(
            f"The coefficients of {who(table, other)} are taken under their own link "
            f"({listing(sorted(set(links[other])))}), as views of the {link} model."
        )
    robust = np.bincount(table.owner, table.robust) > 0
    # The variance of these models is not Poisson's, and their printed errors allow for that.
    robust |= (links == "log") & ((link != "log") | (pd.notna(table.link) & (table.link != "log")))
    has_offset, events = _offsets(table, links, offset, notes), np.full(len(table), np.nan)
    for name in dict.fromkeys(design):
        regressions = replace(everyone, chosen=design == name, has_offset=has_offset)
        events[design == name] = DESIGNS[name].events(regressions, notes)[design == name]
    return Methods(links, design, events, has_offset, robust, notes)


def _links(table: Table, link: str) -> Objects:
    source, clashes = one_value(table.measure, table.owner, len(table))
    refuse(
        f"{table.where(row)}: one regression cannot give two kinds of ratio. Tell the regressions "
        "apart in a model column."
        for row in clashes
    )
    measure, found, faults = objects([*table.measure, None])[source], [], []
    for i, (stated, ratio) in enumerate(zip(table.link, measure, strict=True)):
        own = "log" if measure_under(stated) == "rr" else stated or _LINK_OF.get(ratio, link)
        found.append(own)
        if own in kind_of(link).study_links(link):
            continue
        if own == "conditional-logit":
            cause = "it is a conditional model of a matched design, which GNLS does not take."
        elif own == _LINK_OF.get(ratio):
            cause = (
                f"its {RATIOS[ratio]} is not a coefficient under the {link} link; {_NEEDS[ratio]}."
            )
        else:
            cause = f"it was fitted with the {own} link, and the full model has the {link} link."
        faults.append(f"{table.where(table.start[i])}: {cause}")
    refuse(faults)
    return objects(found)


def _designs(table: Table, usual: str, notes: list[str]) -> Objects:
    """Name each regression's design."""
    stated, names = by_study(table, "design"), objects([usual] * len(table))
    doubts = []
    for text in dict.fromkeys(filter(None, stated)):
        chosen = stated == text
        if (read := read_design(text)).matched:
            cause = (
                f"its design {text!r} is matched, or samples within a cohort, and GNLS takes only "
                "cohorts and unmatched case-control studies. If it is one, write 'case-control'."
            )
            refuse(each_named(table, chosen, cause))
        if read.kind == CASE_CONTROL:
            names[chosen] = CASE_CONTROL
        if read.unread or read.kind is None:
            doubts.append(
                f"The design {text!r} of {who(table, chosen)} is not understood"
                + f" in full, for its {listing(read.unread)}" * bool(read.kind)
                + f", and is taken to be a {read.kind or COHORT} study."
            )
    if (unknown := table.unknown("design")).any():
        doubts.append(
            f"The design of {who(table, unknown)} is not known, and is taken to be a cohort."
        )
    for doubt in doubts:
        notes.append(warn(f"{doubt} Write 'cohort' or 'case-control'."))
    return names


def _offsets(table: Table, own: Objects, offset: bool, notes: list[str]) -> Mask:
    stated = pd.notna(table.offset)
    refuse(
        f"{place(table.name[i], None, None)}: it was fitted with an {table.offset[i]}, and the "
        f"full model has none. With the Poisson family, pass the reference's as {table.offset[i]}=."
        for i in np.flatnonzero(stated & ~(offset & (own == "log")))
    )
    # Where some fits say that they had one, a fit that gives its link and says nothing had none.
    found = offset & (own == "log") & (stated | pd.isna(table.link) | ~stated.any())
    if (found & ~stated).any():
        notes.append(
            f"The models of {who(table, found & ~stated)} are assumed to be of rates, with an "
            "exposure or offset in the reference's unit."
        )
    if offset and not found.all():
        notes.append(f"The models of {who(table, ~found)} are taken to have no exposure or offset.")
    return found


def link_notes(table: Table, link: str, outcome: Array | None) -> Iterator[str]:
    """Warn where plain coefficients look as if they came from another family."""
    linear = ~np.isnan(table.mse) | (table.link == "identity")
    binary = ~np.isnan(table.events) | (outcome is not None and np.isin(outcome, (0, 1)).all())
    if link == "identity":
        doubted, doubt = binary & ~linear, "the outcome is binary. Logistic models need LogitGNLS"
    else:
        doubted = linear & pd.isna(table.link)
        doubt = "its mse marks a linear regression. If it is one, give its link as 'identity'"
    if doubted.any():
        yield warn(f"The {link} link is assumed for {who(table, doubted)}, but {doubt}.")
