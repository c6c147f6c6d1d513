"""How often the checks of numbers warn of a clean literature, and how many slips they catch.

A literature has 3 to 12 studies of unlike sizes, which print two significant digits of their
standard errors. A model is made from it, and predicts 200 new rows. Then one slip of each kind is
planted in turn, in the first `PLANTED` literatures. The thresholds were set on the seeds from 0,
and the figures in the manual are from those after 100,000.
Usage: false_alarms.py [literatures of each kind] [first seed]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import breslow, finish, glm, outcome

import sm_synth as sy

PLANTED = 15
NAMES = np.array(["age", "bmi", "marker", "exposed"])
CODES = {
    "unit": "effect-in-another-unit",
    "error": "implausible-standard-error",
    "ratios": "look-like-ratios",
    "row": "stray-values",
}
FAMILIES = {"identity": None, "logit": sm.families.Binomial(), "log": sm.families.Poisson()}


class Kind(NamedTuple):
    """A kind of literature. `tau` is the SD between studies of an effect for one SD."""

    link: str = "logit"
    sizes: tuple[int, int] = (300, 5000)
    studies: tuple[int, int] = (3, 12)
    tau: float = 0.0
    exposed: float = 0.4
    skew: float = 0.3
    selected: bool = False
    pooled: bool = False


KINDS = {
    "Linear": Kind("identity"),
    "Logistic": Kind(),
    "Poisson": Kind("log"),
    "Cox": Kind("cox"),
    "Heterogeneous": Kind(tau=0.25),
    "Small studies": Kind(sizes=(60, 250)),
    "A rare binary term": Kind(exposed=0.02),
    "A skewed covariate": Kind(skew=1.2),
    "Own populations": Kind(selected=True),
    "SlopeMeta, linear": Kind("identity", tau=0.1, pooled=True),
    "SlopeMeta, heterogeneous": Kind(tau=0.25, selected=True, pooled=True),
    "SlopeMeta, 30 to 60 small studies": Kind(
        sizes=(60, 600), studies=(30, 60), tau=0.1, exposed=0.1, skew=1.0, pooled=True
    ),
}


def people(rng, n, kind, ages=(20, 90)):
    """Draw covariates, (n, 4), within some ages."""
    age = rng.normal(55, 12, n * (12 if kind.selected else 2))
    age = age[(age >= ages[0]) & (age <= ages[1])][:n]
    n = len(age)
    bmi = 27 * np.exp(0.15 * rng.normal(size=n) + 0.003 * (age - 55))
    marker = 5 * np.exp(kind.skew * (0.8 * rng.normal(size=n) + 4 * np.log(bmi / 27)))
    return np.column_stack([age.round(), bmi.round(1), marker, rng.random(n) < kind.exposed])


def outcomes(rng, X, effects, baseline, kind):
    """Draw the outcome, and for a Cox model the status."""
    z = (X - [55, 27, 5, 0]) / [12, 4, 1, 0.5]
    z[:, 2] = np.log(X[:, 2] / 5) / kind.skew
    eta = baseline + z @ effects
    if kind.link != "cox":
        return outcome(rng, eta, kind.link), None
    time, end = rng.weibull(1.5, len(X)) * np.exp(-eta / 1.5), rng.uniform(0.5, 1.5, len(X))
    return np.minimum(time, end), (time < end) * 1


def study(rng, name, effects, baseline, kind, prints_events):
    """Return one study's rows, or None if its model has no fit."""
    ages = (20, 90)
    if kind.selected:
        lowest = rng.choice([20, 40, 50, 65])
        ages = lowest, lowest + rng.choice([15, 25, 70])
    X = people(rng, int(np.exp(rng.uniform(*np.log(kind.sizes)))), kind, ages)
    effects = effects + kind.tau * rng.normal(size=4)
    y, status = outcomes(rng, X, effects, baseline + rng.normal(0, 0.5), kind)
    kept = np.ones(4, dtype=bool) if kind.pooled else np.r_[True, rng.random(3) < 0.7]
    kept &= X.std(axis=0) > 0
    Z, terms = X[:, kept], list(NAMES[kept])
    with np.errstate(all="ignore"):
        if kind.link == "cox":
            fit = breslow(Z, y, status)
        else:
            terms.insert(0, "Intercept")
            fit = glm(np.column_stack([np.ones(len(y)), Z]), y, kind.link)
    if fit is None or not (fit[1].diagonal() > 0).all():
        return None
    rows = {"study": name, "term": terms, "coef": fit[0], "n": len(y)}
    rows["se"] = [float(f"{variance**0.5:.2g}") for variance in fit[1].diagonal()]
    if prints_events and kind.link in ("logit", "cox"):
        rows["events"] = (y if status is None else status).sum()
    if kind.selected and not kind.pooled and rng.random() < 0.5:
        rows["eligibility"] = f"age >= {ages[0]} and age <= {ages[1]}"
    return pd.DataFrame(rows)


def literature(seed, kind):
    """Return the papers, the reference and new rows. A quarter of references have no outcome."""
    rng = np.random.default_rng(seed)
    effects = np.r_[rng.uniform(0.2, 0.8), rng.normal(0.15, 0.25, 3)]
    baseline, prints_events = rng.uniform(-2.5, -0.5), rng.random() < 0.5
    papers, wanted = [], rng.integers(kind.studies[0], kind.studies[1] + 1)
    while len(papers) < wanted:
        if (
            rows := study(rng, f"S{len(papers)}", effects, baseline, kind, prints_events)
        ) is not None:
            papers.append(rows)
    X = people(rng, rng.choice([150, 400, 2000]), kind)
    X[:2, 3] = 1
    reference = pd.DataFrame(X, columns=NAMES)
    if rng.random() < 0.75:
        reference["y"], reference["status"] = outcomes(rng, X, effects, baseline, kind)
    new = pd.DataFrame(people(rng, 200, kind), columns=NAMES)
    return pd.concat(papers, ignore_index=True), reference, new


def alarms(kind, papers, reference, new):
    """Return the notes of these checks, and the warnings of `predict`."""
    formula = "y ~ " + " + ".join(name for name in NAMES if (papers.term == name).any())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if kind.pooled:
            model = sy.SlopeMeta(papers)
        elif kind.link == "cox":
            status = "status" if "y" in reference else None
            model = sy.CoxGNLS.from_formula(formula, papers, reference=reference, status=status)
        else:
            options = {"reference": reference, "family": FAMILIES[kind.link]}
            model = sy.GNLS.from_formula(formula, papers, **options)
        caught.clear()
        if not kind.pooled:
            model.predict(np.zeros(len(model.exog_names)), new)
    notes = [note for note in model._problem.notes if note.code in CODES.values()]
    return notes, [str(warning.message) for warning in caught]


def slips(kind, papers, reference, new):
    """Yield each slip's name, the inputs that hold it, and the kinds of note that catch it."""

    def times(rows, factor, columns):
        return papers.assign(**{c: papers[c].mask(rows, factor * papers[c]) for c in columns})

    first, age = papers.study == "S0", papers.term == "age"
    either = {"unit", "error"}
    yield "One study per 10 years", (times(first & age, 10, ["coef", "se"]), reference, new), either
    yield (
        "One study per month",
        (times(first & age, 1 / 12, ["coef", "se"]), reference, new),
        either,
    )
    yield "One estimate times 10", (times(first & age, 10, ["coef"]), reference, new), {"unit"}
    yield "One error over 10", (times(first & age, 0.1, ["se"]), reference, new), {"error"}
    yield "One error times 100", (times(first & age, 100, ["se"]), reference, new), {"error"}
    if kind.link != "identity":
        for name, rows in (("One study's ratios", first), ("Every study's ratios", papers.n > 0)):
            ratios = papers.assign(coef=papers.coef.mask(rows, np.exp(papers.coef)))
            yield name, (ratios, reference, new), {"ratios"}
    if kind.pooled:
        return
    months = [rows.assign(age=12 * rows.age) for rows in (reference, new)]
    plain = papers.drop(columns="eligibility", errors="ignore")
    yield "The reference in months", (plain, *months), either
    yield "The same, with no errors", (plain.assign(se=np.nan), *months), either
    slipped = reference.assign(age=reference.age.mask(reference.index == 7, 10 * reference.age))
    yield "One row times 10", (papers, slipped, new), {"row"}
    yield "New rows over 10", (papers, reference, new.assign(age=new.age / 10)), set()


def main(runs, first_seed):
    """Print the false alarms by kind of literature, and the slips caught by kind of slip."""
    false, caught = {}, []
    for number, (name, kind) in enumerate(KINDS.items()):
        raised = []
        for run in range(runs):
            inputs = literature([first_seed + run, number], kind)
            try:
                notes, of_new_rows = alarms(kind, *inputs)
            except sy.InputError:  # such as a term that is constant in a study's population
                continue
            raised.append(bool(notes or of_new_rows))
            for text in (*notes, *of_new_rows):
                print(f"{name}, seed {first_seed + run}: {text[:150]}")
            for slip, planted, kinds in slips(kind, *inputs) if run < PLANTED else ():
                try:
                    notes, of_new_rows = alarms(kind, *planted)
                except sy.InputError:
                    continue
                codes = {CODES[each] for each in kinds}
                seen = any(note.code in codes for note in notes) if codes else bool(of_new_rows)
                caught.append((slip, "SlopeMeta" if kind.pooled else "GNLS", 100 * seen))
        false[name] = len(raised), sum(raised)
    table = pd.DataFrame(false, index=["literatures", "alarms"]).T
    table.loc["All"] = table.sum()
    table["per cent"] = 100 * table.alarms / table.literatures
    print(f"\n{table.round(1)}\n")
    shares = pd.DataFrame(caught, columns=["slip", "model", "caught"])
    print(shares.pivot_table("caught", "slip", "model", sort=False).round())
    finish({"at most 1% of clean literatures raise a warning": table["per cent"]["All"] <= 1})


if __name__ == "__main__":
    main(*map(int, sys.argv[1:] + ["300", "100000"][len(sys.argv) - 1 :]))
