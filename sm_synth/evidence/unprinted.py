"""What is said of the rows that were printed only as not significant."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from sm_synth.errors import counted, listing, studies_named
from sm_synth.evidence.table import Table
from sm_synth.notes import Caution, Note, only_one, warn
from sm_synth.numerics.linalg import Mask

ASK_AUTHORS = "Ask the authors for the estimates, or work them out from the counts."


def skipped(studies: Sequence[str], terms: Sequence[str], cause: str, mend: str) -> list[Note]:
    """Warn that some NS rows, each with its study and term, are left out for a `cause`."""
    if not len(studies):
        return []
    caution = Caution(
        f"{counted(len(studies), 'NS row')} skipped, of {listing(dict.fromkeys(terms), 12)} in "
        f"{studies_named(studies)}: {cause}. Keeping only the significant estimates biases the "
        "result away from no effect.",
        code="unprinted-skipped",
        study=only_one(studies),
        term=only_one(terms),
        advice=mend,
        in_methods=True,
    )
    return [warn(caution)]


def rows_skipped(table: Table, rows: Mask, cause: str, mend: str) -> list[Note]:
    """Warn that some of a table's NS `rows` are left out."""
    terms = [table.labels[term] for term in table.term[rows]]
    return skipped(table.name[table.owner[rows]].tolist(), terms, cause, mend)


def used(terms: Sequence[str], errors: str) -> list[Note]:
    """Say how NS rows, each with its term, were used, and where their `errors` came from."""
    if not len(terms):
        return []
    by_term = ", ".join(f"{count} of {term!r}" for term, count in sorted(Counter(terms).items()))
    statement = (
        f"{counted(len(terms), 'coefficient')} printed only as not significant ({by_term}) "
        "entered the likelihood as intervals, between the limits of significance, by expectation "
        f"propagation. A standard error that was not printed came from {errors}. QE and I2 are "
        "of the printed coefficients alone, which were selected for their size."
    )
    return [Note(statement, code="unprinted-used", in_methods=True)]
