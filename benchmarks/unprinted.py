"""Papers that print a coefficient only where it is significant, and NS elsewhere.

Each literature is fitted with every row printed, with the NS rows dropped, and with them as
intervals. `ratio` is the mean estimate over that with every row printed, on the same literatures,
and `noise` its standard error. `covers` is in per cent. A fit that is refused, as when no paper
prints the term, is left out of all three. `cost` is the CPU time over that with every row printed.
Usage: unprinted.py [runs [scene ...]]
"""

import sys
import time
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from common import breslow, finish, glm

import sm_synth as sy

STUDIES, SIZES, CRITICAL = 15, (200, 1500), 1.959964
TERMS = ["age", "bmi", "hdl", "sbp", "male", "chol"]
COX_TERMS = ["age", "size", "grade3", "nodes", "pgr"]
#: True means, where the usual standard error is 0.13 and the SD between studies 0.15.
MEANS = {"weak": 0.07, "middling": 0.15, "strong": 0.3}


@cache
def people(cox):
    if cox:
        rows = sy.datasets.load("breast_cancer").dropna(subset=COX_TERMS)
        logs = {name: np.log1p(rows[name]) for name in ("nodes", "pgr")}
        return rows.assign(size=1.0 * (rows["size"] != "to20"), **logs)
    rows = sy.datasets.load("nhanes")
    return rows.assign(male=1.0 * (rows.sex == "male"), event=1.0 * rows.diabetes)


def regression(rows, cox):
    """Return the slopes and their standard errors."""
    if cox:
        coef, cov = breslow(rows[COX_TERMS].to_numpy(), rows.years.values, rows.event.values)
        return pd.DataFrame({"term": COX_TERMS, "coef": coef, "se": cov.diagonal() ** 0.5})
    coef, cov = glm(np.c_[np.ones(len(rows)), rows[TERMS]], rows.event.values, "logit")
    return pd.DataFrame({"term": TERMS, "coef": coef[1:], "se": cov.diagonal()[1:] ** 0.5})


@cache
def population_slopes(cox):
    return regression(people(cox), cox).set_index("term").coef


def sizes(rng, count):
    return np.exp(rng.uniform(*np.log(SIZES), count)).astype(int)


def sampled(rng, cox=False):
    """Fit one model to samples of real people. Return the table and the truth."""
    tables = []
    for i, n in enumerate(sizes(rng, STUDIES)):
        rows = people(cox).iloc[rng.integers(len(people(cox)), size=n)]
        tables.append(regression(rows, cox).assign(study=f"s{i}", n=n, events=rows.event.sum()))
    return pd.concat(tables, ignore_index=True), population_slopes(cox)


def heterogeneous(rng, models=1, slope=0.0):
    """Draw normal estimates, whose standard errors differ by 15% from what n implies."""
    shape = (len(MEANS), STUDIES, models)
    term, study, model = np.indices(shape)
    n = sizes(rng, STUDIES)[study]
    x = np.linspace(-1, 1, STUDIES)[study]

    def shared(share):
        common = rng.normal(size=(*shape[:2], 1))
        return share**0.5 * common + (1 - share) ** 0.5 * rng.normal(size=shape)

    se = 3 / np.sqrt(n) * np.exp(0.15 * shared(1.0))
    coef = np.array([*MEANS.values()])[term] + slope * x + 0.15 * shared(0.7) + se * shared(0.6)
    columns = {"study": study, "term": np.array([*MEANS])[term], "coef": coef, "se": se, "n": n}
    columns |= {"model": model} if models > 1 else {"x": x}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table, pd.Series(MEANS)


def by_term(table, rng, fits, **keywords):
    for term, rows in table.groupby("term"):
        yield partial(sy.SlopeMeta, rows, [term], **keywords), fits


def together(table, rng, fits):
    yield partial(sy.SlopeMeta, table, reference=people(False)), fits


def gnls(table, rng, fits, cox=False):
    cohort = people(cox).iloc[rng.integers(len(people(cox)), size=500)]
    formula = "years ~ " + " + ".join(COX_TERMS) if cox else "event ~ " + " + ".join(TERMS)
    make = partial(sy.CoxGNLS.from_formula, status="event") if cox else sy.LogitGNLS.from_formula
    yield partial(make, formula, table.assign(formula=formula), reference=cohort), fits


COVARIANCES = {name: {"cov_type": name} for name in ("model", "observed", "KH", "CR2")}
METHODS = {name: {"method": name} for name in ("fixed", "reml", "adaptive")}
#: The literature, the models and their fits, and the share of the runs.
SCENES = {
    "one term": (sampled, partial(by_term, fits={"reml": {}}), 1.0),
    "heterogeneity": (heterogeneous, partial(by_term, fits=COVARIANCES), 0.6),
    "moderator": (
        partial(heterogeneous, slope=0.1),
        partial(by_term, fits={"KH": COVARIANCES["KH"]}, moderators="~ x"),
        0.4,
    ),
    "nested": (partial(heterogeneous, models=3), partial(by_term, fits={"CR2": {}}), 0.4),
    "together": (sampled, partial(together, fits={"reml": {}}), 0.2),
    "GNLS": (sampled, partial(gnls, fits=METHODS), 0.2),
    "Cox": (partial(sampled, cox=True), partial(gnls, fits=METHODS, cox=True), 0.1),
}


def run(scene, number):
    """Yield a record for each way of treating the rows, each fit and each term."""
    literature, models, _ = SCENES[scene]
    table, truth = literature(np.random.default_rng(number))
    shown = abs(table.coef / table.se) > CRITICAL
    typed = table.assign(coef=table.coef.astype(object).where(shown, "NS"), se=table.se[shown])
    printed = shown.groupby(table.term).mean()
    for rows, given in (("all", table), ("dropped", table[shown]), ("intervals", typed)):
        for make, fits in models(given, np.random.default_rng([1, number])):
            try:
                model = make()
                for fit, options in fits.items():
                    start = time.process_time()
                    res = model.fit(**options)
                    seconds = time.process_time() - start
                    for term, (low, high) in res.conf_int().iterrows():
                        if term in truth:
                            figures = res.params[term], low < truth[term] < high, res.converged
                            yield fit, term, number, rows, printed[term], seconds, *figures
            except sy.InputError:
                continue


def tabulate(records):
    names = ["fit", "term", "run", "rows", "printed", "seconds", "coef", "covers", "converged"]
    wide = pd.DataFrame(records, columns=names).set_index(names[:4]).astype(float).unstack()
    table = {}
    for key, every in wide.groupby(level=["fit", "term"]):
        runs = every[every.coef.intervals.notna()]
        coef, covers = runs.coef, 100 * runs.covers.mean()
        ratio = coef.intervals.sum() / coef["all"].sum()
        table[key] = {
            "runs": len(runs),
            "printed": 100 * every.printed["all"].mean(),
            "ratio": ratio,
            "noise": np.linalg.norm(coef.intervals - ratio * coef["all"]) / abs(coef["all"].sum()),
            "covers": covers.intervals,
            "all covers": covers["all"],
            "dropped ratio": coef.dropped.mean() / coef["all"][coef.dropped.notna()].mean(),
            "dropped covers": covers.dropped,
            "cost": runs.seconds.intervals.sum() / runs.seconds["all"].sum(),
            "unconverged": (1 - runs.converged.intervals).sum(),
        }
    return pd.DataFrame(table).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, targets = int(sys.argv[1]) if sys.argv[1:] else 500, {}
    for scene in sys.argv[2:] or SCENES:
        numbers = range(round(count * SCENES[scene][2]))
        table = tabulate([record for number in numbers for record in run(scene, number)])
        print(f"\n{scene}\n{table.round(2).to_string()}", flush=True)
        targets[f"{scene}: at most 10 times the cost"] = table.cost.max() <= 10
        if scene == "one term":
            often = table[table.printed >= 15]
            targets["printed in 15% or more: within 10%"] = (abs(often.ratio - 1) <= 0.1).all()
            targets["printed in 15% or more: 90% coverage"] = (often.covers >= 90).all()
    finish(targets)
