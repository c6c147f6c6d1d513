"""Predictions from a real literature and a small cohort, on the rows that the cohort left out.

The default is the five bundled diabetes papers, with NHANES. They were transcribed by a model from
abstracts, table pages and second-hand equations, and were not checked against the full papers.
For another literature, pass its sheet, its rows and a formula, and --status if it is of Cox models.

The fits are those of cross_validate(rivals=True). `loss` is minus the log-likelihood for each row,
or the partial one for each event. `behind` is that less the adaptive fit's, and `noise` its
standard error over the cohorts. `excess` is the loss beyond that of the fit to all the rows, over
the same for the cohort alone. `slope` is the mean calibration slope.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import breslow, finish, glm, in_parallel
from scipy import special

import sm_synth as sy
from sm_synth.base import performance
from sm_synth.models.gnls.published.equations import printed_equations
from sm_synth.models.gnls.published.rows import outcomes_of
from sm_synth.models.gnls.rivals import RIVALS, rival_predictions
from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.penalised import Likelihood

DIABETES = "diabetes ~ age + sex + bmi + waist + sbp + hdl + smoker"


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("splits", nargs="?", type=int, default=60, help="cohorts of each size")
    parser.add_argument("--sheet", help="the papers' coefficients")
    parser.add_argument("--rows", help="a CSV file of people")
    parser.add_argument("--formula", default=DIABETES)
    parser.add_argument("--status", help="the column of events, for a Cox model")
    parser.add_argument("--glossary", help="a file with the columns printed and means")
    parser.add_argument("--where", help="a condition on the rows")
    parser.add_argument("--sizes", nargs="+", type=int, default=[300, 1000])
    parser.add_argument("--unsuited", action="store_true", help="set no target for the slope")
    options = parser.parse_args()
    if bool(options.sheet) != bool(options.rows):
        parser.error("--sheet and --rows go together")
    return options


def model_of(options, papers, rows):
    warnings.simplefilter("ignore")
    shared = {"reference": rows, "missing_adjusters": "ignore", "glossary": options.glossary}
    if options.status:
        return sy.CoxGNLS.from_formula(options.formula, papers, status=options.status, **shared)
    return sy.LogitGNLS.from_formula(options.formula, papers, **shared)


def scores(linear, rows, cox):
    """Return the loss, the calibration slope and E / O of some predictions."""
    if cox:
        loss = Likelihood(linear[None], *rows, None).loss(np.ones(1)) / rows.status.sum()
        slope = performance.cox_calibration_slope(rows.outcome, rows.status, linear)
        return loss, slope.estimate, np.nan
    loss = FAMILIES["logit"].loss(linear, rows.outcome).mean()
    slope = performance.calibration_slope(rows.outcome, linear)
    return loss, slope.estimate, special.expit(linear).sum() / rows.outcome.sum()


def split(options, papers, people, task):
    """Fit one cohort, and score the other people. Return None if the cohort is refused."""
    size, number = task
    order = np.random.default_rng([size, number]).permutation(len(people))
    cohort, rest = people.iloc[order[:size]], people.iloc[order[size:]]
    try:
        model = model_of(options, papers, cohort)
        borrowing = model.fit("adaptive").borrowing
        recipe, design = model._recipe(), model._problem.design
        X = design.matrix(rest, "the other rows")
        rows = outcomes_of(recipe.resolved, rest, recipe.by_row, "the other rows")
        equations = printed_equations(recipe.resolved, cohort)
        # Any time after the first event will do, as the scores ignore the baseline hazard.
        rivals = rival_predictions(recipe, design, equations, [rest], [np.inf])[:, 0]
    except sy.InputError as error:
        print(f"Cohort {number} of {size} rows is refused: {error}")
        return None
    predictions = {
        "adaptive": X @ borrowing.coef.to_numpy(),
        "cohort alone": X @ borrowing.own_coef.to_numpy(),
        **dict(zip(RIVALS, rivals, strict=True)),
        "all rows": people["all rows"].to_numpy()[order[size:]],
    }
    figures = {name: scores(linear, rows, options.status) for name, linear in predictions.items()}
    return pd.DataFrame(figures, ["loss", "slope", "E / O"])


def complete_people(options, papers, people):
    """Return the rows that the model uses, with the linear predictor of their own fit."""
    model = model_of(options, papers, people)
    recipe = model._recipe()
    people = recipe.frames[0]
    X = model._problem.design.matrix(people, "rows")
    rows = outcomes_of(recipe.resolved, people, recipe.by_row, "rows")
    fit = breslow(X, rows.outcome, rows.status) if options.status else glm(X, rows.outcome, "logit")
    return people.assign(**{"all rows": X @ fit[0]})


def summary(runs):
    loss, slope, ratio = (pd.DataFrame([run.loc[name] for run in runs]) for name in runs[0].index)
    behind = loss.sub(loss.adaptive, axis=0)
    excess = loss.mean() - loss["all rows"].mean()
    columns = {
        "loss": loss.mean(),
        "behind": behind.mean(),
        "noise": behind.sem(),
        "excess": excess / excess["cohort alone"],
        "slope": slope.mean(),
        "slope's noise": slope.sem(),
        "E / O": ratio.mean(),
    }
    return pd.DataFrame(columns).drop(index="all rows").dropna(axis=1, how="all")


def without_n(options, papers, cohort):
    """Remove the n of each equation in turn, and of all. Return the largest move, in SEs."""
    whole = model_of(options, papers, cohort).fit("adaptive")
    sized = papers.study[papers.n.notna()].tolist()
    moves = []
    for studies in [*zip(sized), sized]:
        sheet = papers.assign(n=papers.n.mask(papers.study.isin(studies)))
        params = model_of(options, sheet, cohort).fit("adaptive").params
        moves.append(((params - whole.params) / whole.bse).abs().max())
    return max(moves)


def main():
    options = arguments()
    papers = options.sheet or sy.datasets.load("diabetes_papers")
    people = pd.read_csv(options.rows) if options.rows else sy.datasets.load("nhanes")
    people = complete_people(
        options, papers, people.query(options.where) if options.where else people
    )
    targets = {}
    for size in options.sizes:
        tasks = [(size, number) for number in range(options.splits)]
        runs = in_parallel(partial(split, options, papers, people), tasks)
        fitted = [run for run in runs if run is not None]
        targets[f"{size} rows: no cohort is refused"] = len(fitted) == len(runs)
        if not fitted:
            continue
        table = summary(fitted)
        print(
            f"\n{size} of {len(people)} rows, {len(fitted)} cohorts\n{table.round(4).to_string()}"
        )
        for rival in ("cohort alone", "ridge", "stacking"):
            within_noise = table.behind[rival] >= -2 * table.noise[rival]
            targets[f"{size} rows: no worse than {rival}"] = within_noise
        if not options.unsuited:
            targets[f"{size} rows: slope from 0.9 to 1.1"] = abs(table.slope.adaptive - 1) <= 0.1
        if not options.sheet:
            targets[f"{size} rows: E / O from 0.95 to 1.05"] = (
                abs(table["E / O"].adaptive - 1) <= 0.05
            )
    if not options.sheet:
        moved = without_n(options, papers, people.query("part == 0"))
        print(f"\nWithout their n, the equations move a coefficient by {moved:.2f} standard errors")
        targets["an equation's n matters by under half a standard error"] = moved < 0.5
    finish(targets)


if __name__ == "__main__":
    main()
