"""The rows of a program's output that are not to be pooled."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.errors import InputError, counted, listing
from sm_synth.evidence import headers
from sm_synth.evidence.columns import OUTCOMES, bare
from sm_synth.notes import Caution, Note
from sm_synth.numerics.linalg import Mask
from sm_synth.readers.outcomes.keys import NO_NAME, unnamed
from sm_synth.readers.outcomes.labels import where_text
from sm_synth.terms.spelling import find
from sm_synth.text.cells import is_total

#: By the header, the cells with which regenie and PLINK 2 say that a test failed.
FAILURES = {"extra": re.compile(r".*\bTEST_FAIL\b.*"), "errcode": re.compile(r"[A-Z_]{6}.*")}
_NOT_ADDITIVE = re.compile(r"(?:DOM|REC|HET|HOM|DOMDEV)(?:[-x].+)?|ADDx.+|ADD-INT.*")


def in_study(study: str | None, statement: str) -> str:
    """Begin a sentence with its study, if the table is that of one."""
    return f"In study {study!r}, {statement}" if study else statement


def additive_rows(
    frame: pd.DataFrame, keys: list[int], renames: Mapping[str, str], study: str | None
) -> tuple[pd.DataFrame, list[Note]]:
    """Leave out PLINK's rows of covariates, and warn where the rest are not additive effects."""
    others = {
        str(label): column for j, (label, column) in enumerate(frame.items()) if j not in keys
    }
    test = headers.carried("test", others, OUTCOMES)
    if not test or test.lower() in renames or find("term", others) is not None:
        return frame, []
    tests = [str(name) for name in pd.unique(others[test].dropna())]
    notes: list[Note] = []
    if "ADD" in tests and len(tests) > 1:
        additive = (others[test] == "ADD").fillna(False).to_numpy(dtype=bool)
        frame = frame[additive]
        left_out = f"{counted(int((~additive).sum()), 'row')} whose {test} is not ADD left out."
        notes.append(Note(in_study(study, left_out), code="other-tests-left-out", study=study))
        # regenie's ADD is from a model of its own, and PLINK's from the one with these terms.
        if beside := [name for name in tests if name.startswith("ADDx") or name == "DOMDEV"]:
            doubt = (
                f"ADD is from a model that also has {listing(beside, 3)}, so it is not the "
                "variant's average effect: beside an interaction, it is the effect where the "
                "covariate is 0. It is pooled as it is."
            )
            advice = "Unless every study fitted that model, use results without those terms."
            notes.append(
                Caution(in_study(study, doubt), code="conditional-test", study=study, advice=advice)
            )
    elif odd := [name for name in tests if _NOT_ADDITIVE.fullmatch(name)]:
        doubt = (
            f"{test} is {odd[0]!r}, so its effects are not additive. They are pooled as they are, "
            "and turned with their alleles as if they were."
        )
        notes.append(Caution(in_study(study, doubt), code="not-additive", study=study))
    return frame, notes


def named_rows(
    frame: pd.DataFrame, keys: list[int], study: str | None
) -> tuple[pd.DataFrame, list[Note]]:
    """Leave out the rows of a study's table, or of a file, that have no name."""
    if study is None and not frame.attrs.get("typed"):
        return frame, []
    marks = NO_NAME if study else ("",)
    nameless = np.any([unnamed(frame.iloc[:, j], marks) for j in keys], axis=0)
    if nameless.all():
        raise InputError("No row has a name under by.")
    if not nameless.any():
        return frame, []
    left_out = f"{counted(int(nameless.sum()), 'row')} with no name left out."
    return frame[~nameless], [Note(in_study(study, left_out), code="unnamed-rows", study=study)]


def failed_tests(columns: Mapping[str, pd.Series[Any]]) -> dict[str, Mask]:
    """Mark, by the header that says so, the rows whose test the program reports as failed."""
    marked = {
        name: where_text(column, FAILURES[bare(name)])
        for name, column in columns.items()
        if bare(name) in FAILURES
    }
    return {name: rows for name, rows in marked.items() if rows.any()}


def totals(studies: list[str]) -> list[Note]:
    """Warn of each study whose name is that of a row which pools the others."""
    return [
        Caution(
            f"The rows of {name!r} are read as a study's.",
            code="total-as-study",
            study=name,
            advice="If they pool the others, remove them.",
        )
        for name in studies
        if len(studies) > 1 and is_total(name)
    ]
