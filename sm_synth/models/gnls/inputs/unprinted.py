"""The rows that were printed only as not significant: which can be used, and what is said."""

from __future__ import annotations

import numpy as np

from sm_synth.evidence import unprinted
from sm_synth.evidence.links import Link
from sm_synth.evidence.table import Table
from sm_synth.models.gnls.problem import Problem
from sm_synth.notes import Note
from sm_synth.numerics.linalg import Array, Mask


def without_errors(table: Table, link: Link, outcome: Array | None) -> tuple[Mask, list[Note]]:
    """Mark the NS rows that the reference, with its `outcome`, can lend no standard error."""
    lacking = np.isnan(table.nobs)
    mend = "Give these studies' n"
    if link == Link.IDENTITY and outcome is None:
        lacking |= np.isnan(table.mse)
        mend += " and mse"
    in_score = np.bincount(table.owner, table.points)[table.owner] > 0
    bare = table.unprinted & ~in_score & lacking[table.owner] & np.isnan(table.variance)
    in_score &= table.unprinted
    notes = unprinted.rows_skipped(table, bare, "nothing gives the standard error", f"{mend}.")
    notes += unprinted.rows_skipped(table, in_score, "points have no scale", unprinted.ASK_AUTHORS)
    return bare | in_score, notes


def unprinted_notes(problem: Problem) -> list[Note]:
    """Say how the others are used."""
    terms = [problem.names[j] for j in problem.reported.column[problem.reported.unprinted]]
    return unprinted.used(terms, "the reference rows, the study's n and its printed errors")
