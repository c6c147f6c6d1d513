"""Which families GNLS takes, and each regression's link and design under them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sm_synth.base.ratios import measures_in
from sm_synth.errors import InputError, listing, place, refuse
from sm_synth.evidence.links import Link
from sm_synth.evidence.measures import Measure
from sm_synth.evidence.sampling import Sampling, read_design
from sm_synth.evidence.table import Table, one_value
from sm_synth.models.gnls.designs import DESIGNS
from sm_synth.models.gnls.designs.interface import Regressions, each_named, who
from sm_synth.models.gnls.truth import kind_of
from sm_synth.notes import Caution, Note, only_one, warn
from sm_synth.numerics.linalg import Array, Mask
from sm_synth.terms.spelling import fold
from sm_synth.text.cells import Objects, objects

_FAMILIES = {
    ("Gaussian", Link.IDENTITY),
    ("Binomial", Link.LOGIT),
    ("Binomial", Link.PROBIT),
    ("Poisson", Link.LOG),
}
#: The model that takes the ratios of each link.
_MODELS = {
    Link.COX: "CoxGNLS",
    Link.LOGIT: "LogitGNLS",
    Link.LOG: "the Poisson family, or LogitGNLS",
}


def link_of(family: object) -> Link:
    """Name the link of a statsmodels family; None stands for the Gaussian."""
    if family is None:
        return Link.IDENTITY
    name = type(family).__name__
    link = type(getattr(family, "link", None)).__name__.lower()
    if (name, link) not in _FAMILIES:
        given = f"{name} with the {link} link" if hasattr(family, "link") else repr(family)
        raise InputError(
            f"family {given} is not supported. Pass one of sm.families.Gaussian(), "
            "sm.families.Binomial() with the logit or probit link, and sm.families.Poisson()."
        )
    return Link(link)


@dataclass(frozen=True)
class StatedMethods:
    """What a table says of how its ``k`` regressions were sampled and fitted.

    Attributes
    ----------
    link : ndarray of Link, (k,)
    sampling : ndarray of Sampling, (k,)
    design : ndarray, (k,)
        The name in `DESIGNS` of that sampling, under the full model.
    robust : ndarray of bool, (k,)
    stated_ratio : Measure or None
        The kind of ratio that those under the full model's link printed, if they name just one.
    notes : list of Note
    """

    link: Objects
    sampling: Objects
    design: Objects
    robust: Mask
    stated_ratio: Measure | None
    notes: list[Note]


@dataclass(frozen=True)
class Methods(StatedMethods):
    """The same, with what the reference's rows decide. Each array is (k,).

    `events` is ``events / n`` where the projection needs it, and otherwise NaN.
    """

    events: Array
    offset: Mask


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


def read_methods(table: Table, link: str) -> StatedMethods:
    """Read each regression's link and design, and refuse those that `link` cannot explain."""
    link = Link(link)
    links = _links(table, link)
    notes: list[Note] = [*map(warn, _differences(table, links))]
    sampling = _samplings(table, notes)
    usual = kind_of(link).usual_design
    design = objects([usual if kind is Sampling.COHORT else kind for kind in sampling])
    for name in dict.fromkeys(design):
        refuse(DESIGNS[name].faults(table, design == name, links, link))
    if (other := links != link).any():
        notes.append(
            Note(
                f"The coefficients of {who(table, other)} are taken under their own link "
                f"({listing(sorted(set(links[other])))}), as views of the {link} model.",
                code="other-link",
                study=only_one(table.name[other]),
                in_methods=True,
            )
        )
    robust = np.bincount(table.owner, table.robust) > 0
    # The variance of these models is not Poisson's, and their printed errors allow for that.
    other_family = pd.notna(table.link) & (table.link != Link.LOG)
    robust |= (links == Link.LOG) & ((link != Link.LOG) | other_family)
    return StatedMethods(links, sampling, design, robust, _stated_ratio(table, link), notes)


def bind_methods(
    stated: StatedMethods, table: Table, offset: bool, reference_events: float
) -> Methods:
    """Settle each regression's offset and share of events. `stated` does not change.

    `offset` says that the full model has one, and `reference_events` is the share of reference
    rows with an event, or NaN.
    """
    notes = list(stated.notes)
    has_offset = _offsets(table, stated.link, offset, notes)
    events = np.full(len(table), np.nan)
    for name in dict.fromkeys(stated.design):
        chosen = stated.design == name
        regressions = Regressions(table, chosen, stated.link, has_offset, reference_events)
        events[chosen] = DESIGNS[name].events(regressions, notes)[chosen]
    return Methods(**vars(replace(stated, notes=notes)), events=events, offset=has_offset)


def _measures(table: Table) -> list[Measure]:
    return [Measure(value) for value in dict.fromkeys(table.measure) if value]


def _links(table: Table, link: Link) -> Objects:
    """Return each regression's link: as it is stated, as its ratios imply, or the full model's."""
    usual = {measure: Link.of_ratio(measure) for measure in _measures(table)}
    implied = objects([usual.get(measure) for measure in table.measure])
    source, clashes = one_value(implied, table.owner, len(table))
    refuse(
        f"{table.where(row)}: one regression cannot give two kinds of ratio. Tell the regressions "
        "apart in a model column."
        for row in clashes
    )
    links = []
    faults = []
    for i, (stated, row) in enumerate(zip(table.link, source, strict=True)):
        of_ratio = implied[row] if row >= 0 else None
        study_link = Link(stated or of_ratio or link)
        if Link.of_ratio(study_link.measure) is Link.LOG:  # the family changes no mean
            study_link = Link.LOG
        links.append(study_link)
        if study_link in link.study_links:
            continue
        if study_link is Link.CONDITIONAL_LOGIT:
            cause = "it is a conditional model of a matched design, which GNLS does not take."
        elif study_link is of_ratio:
            cause = (
                f"its {Measure(table.measure[row]).prose} is not a coefficient under the {link} "
                f"link; that needs {_MODELS[study_link]}."
            )
        else:
            cause = (
                f"it was fitted with the {study_link} link, and the full model has the {link} link."
            )
        faults.append(f"{table.where(table.start[i])}: {cause}")
    refuse(faults)
    return objects(links)


def _stated_ratio(table: Table, link: Link) -> Measure | None:
    ratios = [measure for measure in measures_in(table) if Link.of_ratio(measure) is link]
    return ratios[0] if len(ratios) == 1 else None


def _differences(table: Table, links: Objects) -> Iterator[Caution]:
    """Doubt each study that prints differences which are not coefficients under its link."""
    for measure in _measures(table):
        if Link.of_ratio(measure):
            continue
        doubted = np.bincount(table.owner, table.measure == measure) > 0
        if measure is Measure.MEAN_DIFFERENCE:
            doubted &= links != Link.IDENTITY
            advice = "If it fitted a linear regression, give its link as 'identity'."
        else:
            advice = "Convert them to the scale of the model's outcome, or leave the study out."
        for name, link in dict.fromkeys(zip(table.name[doubted], links[doubted], strict=True)):
            yield Caution(
                f"{place(name, None, None)}: its {measure.prose}s are taken as coefficients under "
                f"the {link} link, which they are not.",
                code="measure-unlike-link",
                study=name,
                advice=advice,
                in_methods=True,
            )


def _samplings(table: Table, notes: list[Note]) -> Objects:
    """Read how each regression's study sampled its people. One that does not say is a cohort."""
    stated = by_study(table, "design")
    samplings = objects([Sampling.COHORT] * len(table))
    doubts = []
    for text in dict.fromkeys(filter(None, stated)):
        chosen = stated == text
        if (read := read_design(text)).matched:
            cause = (
                f"its design {text!r} is matched, or samples within a cohort, and GNLS takes only "
                "cohorts and unmatched case-control studies. If it is one, write 'case-control'."
            )
            refuse(each_named(table, chosen, cause))
        kind = read.kind or Sampling.COHORT
        samplings[chosen] = objects([kind])  # numpy would make plain text of a bare member
        if read.unread or read.kind is None:
            part = f" in full, for its {listing(read.unread)}" if read.kind else ""
            doubt = (
                f"The design {text!r} of {who(table, chosen)} is not understood{part}, and is "
                f"taken to be a {kind} study."
            )
            doubts.append((doubt, chosen))
    if (unknown := table.unknown("design")).any():
        doubt = f"The design of {who(table, unknown)} is not known, and is taken to be a cohort."
        doubts.append((doubt, unknown))
    for doubt, chosen in doubts:
        caution = Caution(
            doubt,
            code="design-assumed",
            study=only_one(table.name[chosen]),
            advice=f"Write {' or '.join(repr(kind.value) for kind in Sampling)}.",
            in_methods=True,
        )
        notes.append(warn(caution))
    return samplings


def _offsets(table: Table, links: Objects, offset: bool, notes: list[Note]) -> Mask:
    stated = pd.notna(table.offset)
    possible = offset & (links == Link.LOG)
    refuse(
        f"{place(table.name[i], None, None)}: it was fitted with an {table.offset[i]}, and the "
        f"full model has none. With the Poisson family, pass the reference's as {table.offset[i]}=."
        for i in np.flatnonzero(stated & ~possible)
    )
    # Where some fits say that they had one, a fit that gives its link and says nothing had none.
    of_rates = possible & (stated | pd.isna(table.link) | ~stated.any())
    if (assumed := of_rates & ~stated).any():
        notes.append(
            Note(
                f"The models of {who(table, assumed)} are assumed to be of rates, with an "
                "exposure or offset in the reference's unit.",
                code="offset-assumed",
                study=only_one(table.name[assumed]),
                in_methods=True,
            )
        )
    if offset and not of_rates.all():
        notes.append(
            Note(
                f"The models of {who(table, ~of_rates)} are taken to have no exposure or offset.",
                code="no-offset-assumed",
                study=only_one(table.name[~of_rates]),
                in_methods=True,
            )
        )
    return of_rates


def link_notes(table: Table, link: str, outcome: Array | None) -> Iterator[Note]:
    """Warn where plain coefficients look as if they came from another family."""
    linear = ~np.isnan(table.mse) | (table.link == Link.IDENTITY)
    binary = ~np.isnan(table.events) | (outcome is not None and np.isin(outcome, (0, 1)).all())
    if link == Link.IDENTITY:
        doubted = binary & ~linear
        sign = "the outcome is binary"
        advice = "Logistic models need LogitGNLS."
    else:
        doubted = linear & pd.isna(table.link)
        sign = "its mse marks a linear regression"
        advice = "If it is one, give its link as 'identity'."
    if doubted.any():
        yield warn(
            Caution(
                f"The {link} link is assumed for {who(table, doubted)}, but {sign}.",
                code="link-assumed",
                study=only_one(table.name[doubted]),
                advice=advice,
                in_methods=True,
            )
        )
