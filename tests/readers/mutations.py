"""Printed tables with a column, a line, a word or a mark added, even in a header."""

import io
import warnings

import numpy as np

import sm_synth as sy
from tests.readers.registry_cases import MARKS, WORDS

TABLES = [
    "study;term;OR (95% CI);per;n|Lee;age;1.62 (1.38-1.90);10 years;1204|Lee;sex[T.f];1 (ref);;"
    "|Lee;sex[T.m];1.45 (1.10-1.91);;|Diaz;age;1.31 (1.12-1.53);5;860",
    "study;term;coef;se;n|Lee;age per 10 years;0.52;0.11;1204|Diaz;age;0.041;0.015;860",
    "study;Variable;B;S.E.;Wald;df;Sig.;Exp(B);Lower;Upper|A;x;1.1;0.25;19.36;1;0;3.004;1.84;4.904"
    "|B;x;0.85;0.2;18.06;1;0;2.34;1.581;3.463",
    "study;term;Odds ratio;Std. err.;z|A;x;3.004;0.751;4.4|B;x;2.34;0.4679;4.25",
    "study;term;measure;estimate;ci_lower;ci_upper|A;x;OR;1.45;1.10;1.91|B;x;beta;0.4;0.2;0.6",
    "study;term;HR;Lower 90% CI;Upper 90% CI|A;x;3.004;1.991;4.532|B;x;2.34;1.684;3.251",
    "study;yi;vi|A;1.1;0.0625|B;0.85;0.04",
]
#: Where a word is understood it changes the fit, as it should. These have tests of their own.
UNDERSTOOD = {"decrease", "lower", "minus", "inverse", "million", "k", "log", "ln", "SD", "-"}


def cells_of(text):
    return [row.split(";") for row in text.split("|")]


def outcome(cells):
    """Return each row's estimate and standard error, or None if there are none, and warnings."""
    text = "\n".join(";".join(row) for row in cells)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = sy.read_studies(io.StringIO(text))._table
        except sy.InputError:
            return None, []
    if any(not issubclass(own.category, UserWarning) for own in caught):
        raise AssertionError(f"{caught[0].message} from\n{text}")
    if table.per_sd.any():  # which a model converts or refuses
        return None, []
    found = np.array([table.coef, np.sqrt(table.variance), table.term, table.owner])
    return found, [str(own.message) for own in caught]


def names_of_change(text, cells):
    """List what a warning may call the change: the new cells, their headers and their rows."""
    before = {cell for row in cells_of(text) for cell in row}
    header = next((row for row in cells if len(row) > 1), [])
    for i, row in enumerate(cells):
        for j, cell in enumerate(row):
            if cell not in before or (row is header and not cell):
                yield from (repr(cell[:40])[:-1], f"row {i + 1}")
                yield repr(header[j]) if header[j] else "no header"


def mutated(rng, text):
    """Add one word, mark or column. A word added to a name makes another name, so none is."""
    cells = cells_of(text)
    word = str(rng.choice(WORDS))
    kind = rng.choice(["word", "mark", "column", "line"], p=[0.35, 0.25, 0.3, 0.1])
    row, column = rng.integers(len(cells)), rng.integers(len(cells[0]))
    if kind == "column":
        header = " ".join(rng.choice(WORDS, rng.integers(0, 4)))
        fills = [rng.choice(WORDS, 9), rng.uniform(0, 3, 9).round(2), rng.integers(0, 99, 9)]
        fill = fills[rng.integers(3)]
        if header in ("per", "level", "model"):  # the table's own columns mean what they say
            header = "other"
        for own, value in zip(cells, [header, *map(str, fill)], strict=False):
            own.insert(column + 1, value)
    elif kind == "line":
        line = [" ".join(rng.choice([*WORDS, *MARKS], rng.integers(1, 6)))]
        cells.insert(rng.choice([0, row, len(cells)]), line)
    else:
        name = row and cells[0][column] in ("study", "term", "Variable")
        if name and " per " not in cells[row][column]:
            cells[row][column] += str(rng.choice(list("\u2020\u2021\xa7\xb6\u1d43")))
            return cells
        pieces = cells[row][column].split(" ")
        start = 3 if name else 0
        worded = name or cells[0][column] in ("per", "measure")
        understood = (
            word in UNDERSTOOD and worded
            if row
            else word in ("90%", "99%", "M", "ratio", "ln", "log")
        )
        if kind == "mark":
            at, mark = rng.integers(start, len(pieces)), str(rng.choice(MARKS))
            mark = "" if mark in "-,+" and row else mark  # a sign or a decimal mark
            pieces[at] = pieces[at] + mark if name or rng.random() < 0.7 else mark + pieces[at]
        elif not understood:
            pieces.insert(rng.integers(start, len(pieces) + 1), word)
        cells[row][column] = " ".join(pieces)
    return cells


def silent_changes(seed, count):
    """Return the mutated tables that read differently with no word of the change, and a tally."""
    rng, wanted = np.random.default_rng(seed), [outcome(cells_of(text))[0] for text in TABLES]
    found, tally = [], dict.fromkeys(("same", "warned", "refused"), 0)
    for i in rng.integers(len(TABLES), size=count):
        got, said = outcome(cells := mutated(rng, TABLES[i]))
        if got is None:
            tally["refused"] += 1
        elif got.shape == wanted[i].shape and np.allclose(got, wanted[i], rtol=2e-3, atol=0):
            tally["same"] += 1
        elif any(name in text for name in names_of_change(TABLES[i], cells) for text in said):
            tally["warned"] += 1
        else:
            found.append("|".join(";".join(row) for row in cells) + f" {said}")
    return found, tally
