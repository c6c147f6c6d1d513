"""A small valid table for every column of the registry, and the same with one addition.

test_registry.py and benchmarks/fuzz.py walk these.
"""

import io
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import sm_synth as sy
from sm_synth.evidence import columns, headers
from sm_synth.evidence.columns import CellKind

ROWS = sy.datasets.load("nhanes").query("part == 0")[:250]
FORMULA = "diabetes ~ age + bmi"
COEF, SE = np.array([1.10, 0.85, 1.35]), np.array([0.25, 0.20, 0.35])
RATIO, Z = np.exp(COEF), COEF / SE
LOW, HIGH = COEF + np.outer([-1, 1], 1.959963985 * SE)


def slope_meta(table, **options):
    return sy.SlopeMeta(table, **options).fit("fixed")


def gnls(table, **options):
    return sy.LogitGNLS.from_formula(FORMULA, table, reference=ROWS, **options).fit()


def score(table):
    return sy.LogitGNLS.from_formula(FORMULA, table, reference=ROWS).fit("adaptive")


def dose_response(table, **options):
    return sy.DoseResponse(table, **options).fit("fixed")


def baselines(table):
    return gnls([sy.Study("A", {"bmi": 0.06}, bse=[0.01])], characteristics=table)


def moments(table):
    return sy.MomentOLS.from_formula("y ~ x", sy.read_moments(table)).fit()


def correlations(table):
    return sy.MomentOLS.from_formula("y ~ x", sy.pool_correlations(table)).fit()


def pool_many(table, by="gene"):
    frame = pd.read_csv(table, sep=";", dtype=str, keep_default_na=False, quoting=3)
    pooled = sy.pool_many(frame, by=by, method="fixed")
    if not pooled.converged.all() or pooled.get("k_mismatched", pooled.qe_df * 0).any():
        raise sy.InputError(pooled.note.iloc[0])  # which is how it refuses one outcome
    return pooled


def one_study(table):
    frame = pd.read_csv(table, sep=";", dtype=str, keep_default_na=False, quoting=3)
    by = ["chromosome", "position"] if len(frame.columns) > 3 else "outcome"
    return sy.pool_many({"A": frame}, by=by)


#: Three studies' COEF and SE, in every form that a table may give them.
FIGURES = [
    {"coef": COEF, "se": SE},
    {"coef": COEF, "var": SE**2},
    {"coef": COEF, "robust_se": SE},
    {"coef": COEF, "z": Z},
    {"coef": COEF, "wald": Z**2},
    {"coef": COEF, "t": Z, "df": 30},
    {"coef": COEF, "p": 2 * stats.t.sf(Z, 12), "df": 12},
    {"or": RATIO, "ci_lower": np.exp(LOW), "ci_upper": np.exp(HIGH)},
    {"rr": RATIO, "ratio_se": RATIO * SE},
    *({name: RATIO, "se": SE} for name in ("ratio", *columns.RATIO_COLUMNS)),
    {"coef": COEF, "ci_lower": COEF - 1.644854 * SE, "ci_upper": COEF + 1.644854 * SE}
    | {"ci_level": 90},
    {"measure": "OR", "estimate": RATIO, "se": SE},
    {"estimate": RATIO, "std.error": SE, "statistic": Z},
    {"Odds ratio": RATIO, "Std. err.": RATIO * SE, "z": Z},
    {"coef": 10 * COEF, "se": 10 * SE, "per": "10 years"},
]


def frame_of(figures):
    return pd.DataFrame({"study": list("ABC"), "term": "x", **figures})


def _text(frame):
    return frame.to_csv(sep=";", index=False, float_format="%.7g").strip().replace("\n", "|")


class Case(NamedTuple):
    fit: object
    schema: columns.Schema
    text: str

    @property
    def cells(self):
        return [row.split(";") for row in self.text.split("|")]

    def column(self, header):
        """Return the registry's column that a header of the table names, or None."""
        name = headers.loose_role(header, self.schema) or self.schema.named_by(header, "carried")
        return self.schema.get(name)


CASES = [
    *(Case(slope_meta, columns.STUDIES, _text(frame_of(own))) for own in FIGURES),
    *(Case(pool_many, columns.OUTCOMES, _text(frame_of(own).assign(gene="g"))) for own in FIGURES),
    Case(
        slope_meta,
        columns.STUDIES,
        "study;term;coef;se;mse;link_function;offset_type;regression_id;keep_label;rounding"
        "|A;x;0.5;0.1;2.5;identity;offset;1;yes;0.05|B;x;0.7;0.2;2.1;identity;offset;2;yes;0.05",
    ),
    Case(
        slope_meta,
        columns.STUDIES,
        "study;term;level;reference_level;coef;se|A;sex;male;female;0.5;0.1|B;sex;female;male;-0.7;0.2",
    ),
    Case(
        gnls,
        columns.STUDIES,
        "study;model;term;coef;se;n;events;adjusted_for;eligibility;design;link"
        "|A;Model 1;bmi;0.06;0.02;900;450;age, hdl;women aged 40-75 years;case-control;logit"
        "|B;crude;age;0.05;0.01;800;100;none;bmi >= 25 and age < 70;prospective cohort;logit",
    ),
    Case(
        gnls,
        columns.STUDIES,
        "study;term;range;coef;se;formula|A;bmi;<25;ref;;diabetes ~ bmi + hdl|A;bmi;25-30;0.4;0.2;"
        "|A;bmi;30+;0.9;0.2;|B;age;Q1 (lowest);ref;;|B;age;Q4;2.1;0.3;",
    ),
    Case(
        gnls,
        columns.STUDIES,
        "study;term;category;coef;se|A;sex;female;ref;|A;sex;male;0.3;0.2|A;bmi;;0.06;0.02",
    ),
    Case(
        slope_meta,
        columns.STUDIES,
        "study;term;hr;se;baseline_survival;horizon;mean_lp|A;x;1.5;0.1;0.89;10;2.4|B;x;1.7;0.2;0.95;5;0",
    ),
    Case(score, columns.STUDIES, "study;term;points|A;age >= 60;4|A;bmi >= 30;2|A;smoker;1"),
    Case(
        dose_response,
        columns.DOSES,
        "study;dose;events;controls;person_time;rr;se|A;0;40;;9000;1;|A;5;50;;8000;1.4;0.2"
        "|A;12;60;;7000;1.9;0.2|B;1;30;100;;1;|B;6;45;90;;1.6;0.3|B;9;50;80;;2;0.3",
    ),
    Case(
        dose_response,
        columns.DOSES,
        "study;range;n;sd;measure;estimate;se|A;0;50;8;MD;0;|A;1-10 mg;52;12;;4.1;2"
        "|A;10-20 mg;48;12;;8;2.1",
    ),
    Case(
        pool_many,
        columns.OUTCOMES,
        "gene;study;effect_allele;other_allele;test;coef;se|v;A;A;G;ADD;0.2;0.1|v;B;G;A;ADD;-0.3;0.1",
    ),
    Case(one_study, columns.OUTCOMES, "variant;coef;se|rs1;0.2;0.1"),
    Case(one_study, columns.OUTCOMES, "chromosome;position;coef;se|1;500;0.2;0.1"),
    Case(
        baselines,
        columns.BASELINES,
        "study;variable;level;mean;sd;percent;n;median;q1;q3;min;max|A;age;;52;14;;;;;;25;78"
        "|A;bmi;25-30;;;35;70;;;;;|A;hdl;;;;;;50;42;61;;",
    ),
    Case(
        baselines,
        columns.BASELINES,
        "study;variable;value|A;Age, mean (SD);52.5 (14)|A;Male, n (%);90 (45%)",
    ),
    Case(moments, columns.MOMENTS, "variable;n;mean;sd;y;x|y;80;5.1;1.2;1;|x;80;2.4;0.9;0.4;1"),
    Case(correlations, columns.CORRELATIONS, "study;n;var1;var2;r|A;80;y;x;0.4|B;60;y;x;0.3"),
]


def opened(cells):
    return io.StringIO("\n".join(";".join(row) for row in cells))


def numbers(result):
    if isinstance(result, pd.DataFrame):
        return np.concatenate([result.coef, result.se])
    return np.concatenate([result.params, result.bse])


def outcome(case, cells):
    """Return the fit's numbers, or None if it is refused, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = numbers(case.fit(opened(cells)))
        except sy.InputError:
            found = None
    assert all(issubclass(own.category, UserWarning) for own in caught), caught[0].message
    return found, [str(own.message) for own in caught]


_WORDS = (
    "a b x adjusted crude note see approx about per SD IQR log ln OR HR beta CI 90% 99% lower "
    "upper SE robust ref NR NA total men k M million decrease increase years mg/dL units fold "
    "model value effect estimate level ratio wald sig mean not minus inverse percent yes (ns) "
    "highest lowest (highest) (men) [1] and or to only except non nested matched percentile"
)
WORDS = _WORDS.split()
MARKS = [
    *"*\u2020\u2021\xa7\xb6#\u1d43\xb2\xb9%~<>=?!'^_/()[]:,+-",
    "**",
    "\xb1",
    "\u2248",
    "\u2265",
]
_NUMBER = {"-", ","}  # a sign, or a decimal mark
_RANGE = {"<", ">", "\u2265", "+", "-", "=", "_"}
#: Where an addition is understood it changes the fit, as it should. These have tests of their own.
UNDERSTOOD = {
    CellKind.NUMBER: _NUMBER,
    CellKind.AMOUNT: {"decrease", "lower", "minus", "inverse", "million", "k", "-"},
    CellKind.RANGE: _RANGE,
    CellKind.CONDITION: {*_RANGE, "not", "~"},
    CellKind.CHOICE: {"log", "ln"},
    CellKind.FORMULA: {"-"},
}


def mutated(rng, case):
    """Add a word, a bracket or a sign to a cell. Return the table, and what names that cell."""
    cells = case.cells
    row, j = rng.integers(1, len(cells)), rng.integers(len(cells[0]))
    column, before = case.column(cells[0][j]), cells[row][j]
    kind = column.kind if column else CellKind.NUMBER
    addition = str(rng.choice(WORDS if (word := rng.random() < 0.55) else MARKS))
    if not before or addition in UNDERSTOOD.get(kind, ()):
        return None
    if (cells[0][j], addition) == ("dose", "per"):  # a trend, which is skipped
        return None
    pieces = before.split(" ")
    at = rng.integers(len(pieces) + word)
    if word:
        pieces.insert(at, addition)
    else:
        pieces[at] = pieces[at] + addition if rng.random() < 0.6 else addition + pieces[at]
    # A name with a word added is another name, so it changes wherever it stands.
    named = kind == CellKind.NAME and column.name not in ("level", "category", "value")
    for own in cells[1:] if named else [cells[row]]:
        own[j] = " ".join(pieces) if own[j] == before else own[j]
    return cells, (f"{cells[0][j]}", cells[row][j][:40], f"row {row + 1}")


def silent_changes(seed, count):
    """Return the mutated tables that read differently with no word of that cell, and a tally."""
    rng, wanted = np.random.default_rng(seed), {}
    found, tally = [], dict.fromkeys(("same", "warned", "refused"), 0)
    sizes = np.array([len(case.text) for case in CASES], dtype=float)
    for i in rng.choice(len(CASES), count, p=sizes / sizes.sum()):
        if (change := mutated(rng, CASES[i])) is None:
            continue
        if i not in wanted:
            wanted[i] = outcome(CASES[i], CASES[i].cells)[0]
        (got, said), names = outcome(CASES[i], change[0]), change[1]
        pattern = "|".join(rf"(?<!\w){re.escape(name)}(?!\w)" for name in names)
        if got is None:
            tally["refused"] += 1
        elif got.shape == wanted[i].shape and np.allclose(got, wanted[i], rtol=1e-4, atol=0):
            tally["same"] += 1
        elif any(re.search(pattern, text) for text in said):
            tally["warned"] += 1
        else:
            found.append(f"{names[0]} = {names[1]!r} in {CASES[i].text[:70]}; {said}")
    return found, tally
