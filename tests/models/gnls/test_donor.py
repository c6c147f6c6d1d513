"""Variables that the reference lacks: from a donor, or under the prior of their confounding."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
from tests.support import cautions, implausible, refused

TRUTH = pd.Series({"x": 0.3, "z": -0.4, "w": 0.8})
FAMILIES = {"logit": sm.families.Binomial(), "identity": None, "log": sm.families.Poisson()}


def people(n, seed, link="logit"):
    """Draw rows in which w, a strong risk factor, confounds x. A Cox baseline hazard is 1."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    rows = pd.DataFrame({"x": x, "z": z, "w": 0.6 * x + 0.8 * rng.normal(size=n)})
    rows["stage"] = pd.cut(rows.w, [-9, -0.5, 0.5, 9], labels=["I", "II", "III"]).astype(str)
    eta = rows[TRUTH.index] @ TRUTH
    if link == "cox":
        time = rng.exponential(np.exp(-eta))
        return rows.assign(y=np.minimum(time, 1), event=1 * (time < 1))
    if link == "logit":
        return rows.assign(y=rng.binomial(1, special.expit(eta - 1)))
    return rows.assign(y=rng.poisson(np.exp(eta)) if link == "log" else eta + rng.normal(size=n))


def papers(link="logit", terms="x + z + w", count=3, n=4000):
    tables = []
    for j in range(count):
        rows = people(n, 10 + j, link)
        if link == "cox":
            fit = smf.phreg(f"y ~ {terms}", rows, status=rows.event).fit()
            names, first = fit.model.exog_names, 0
        else:
            fit = smf.glm(f"y ~ {terms}", rows, family=FAMILIES[link]).fit()
            names, first = fit.params.index, 1
        table = pd.DataFrame({"term": names, "coef": [*fit.params], "se": [*fit.bse]})[first:]
        if link in ("logit", "cox"):
            table = table.assign(events=rows.get("event", rows.y).sum())
        tables.append(table.assign(study=f"P{j}", n=n))
    return pd.concat(tables, ignore_index=True)


PAPERS, COHORT = papers(), people(400, 1).drop(columns=["w", "stage"])
DONORS = people(2000, 2).drop(columns="y")


def model(terms="x + z", table=PAPERS, rows=COHORT, link="logit", **options):
    if link == "cox":
        return sy.CoxGNLS.from_formula(
            f"y ~ {terms}", table, reference=rows, status="event", **options
        )
    family = FAMILIES[link]
    return sy.GNLS.from_formula(f"y ~ {terms}", table, reference=rows, family=family, **options)


def codes(res):
    return {note.code for note in res.notes}


@pytest.fixture(scope="module")
def lent():
    return model(donor=DONORS).fit("adaptive")


@pytest.mark.parametrize("link", ["logit", "identity", "log", "cox"])
def test_a_large_cohort_is_no_evidence_against_a_variable_that_it_lacks(link):
    """The truth is known. Plain draws of w would pull its coefficient towards 0."""
    cohort = people(5000, 1, link).drop(columns=["w", "stage"])
    table = papers(link, n=2000)
    res = model("x + z + w", table, cohort, link, donor=DONORS).fit("adaptive")
    assert ((res.params - TRUTH).abs() / res.bse)[TRUTH.index].max() < 2.5
    assert res.params.w == pytest.approx(0.8, abs=0.08)
    assert "rests on the papers and the donor" in cautions(res)
    assert res.borrowing.own_coef.isna().all()
    if link == "cox":  # Breslow's estimate on the copies would be a tenth too low
        new = pd.DataFrame({"x": [0.0], "z": 0.5, "w": 0.0})
        assert res.predict(new, times=0.99, which="linear")[0] == pytest.approx(-0.21, abs=0.05)


@pytest.mark.parametrize("lacking", ["w", "stage"])
def test_a_donor_gives_what_measuring_the_variable_would(lacking):
    table = papers(terms=f"x + z + {lacking}")
    measured = model(table=table, rows=people(400, 1)).fit("adaptive")
    res = model(table=table, donor=DONORS).fit("adaptive")
    assert ((res.params - measured.params).abs() / measured.bse).max() < 0.6
    assert_allclose(res.bse, measured.bse, rtol=0.2)
    assert res.nobs == len(table)
    assert res.populations.effective_rows.tolist() == pytest.approx([400] * 3)


def test_with_papers_that_say_nothing_it_is_the_cohorts_own_fit(lent):
    alone = smf.logit("y ~ x + z", COHORT).fit(disp=0)
    assert ((lent.borrowing.own_coef - alone.params).abs() / alone.bse).max() < 0.2
    assert_allclose(lent.borrowing.own_se, alone.bse, rtol=0.08)


def test_without_rows_the_interval_widens_with_the_dropped_effect():
    """The prior's SD for the bias is about 0.25 times the effect, whatever the papers' number."""
    rows = COHORT.drop(columns="y")
    strong = papers("cox", n=1000)
    weak = strong.assign(coef=strong.coef.where(strong.term != "w", 0.001))
    fits = [
        model(table=table, rows=rows, link="cox", missing_adjusters=["w"]).fit("adaptive")
        for table in (weak, strong)
    ]
    effect = strong.query("term == 'w'").eval("coef / se / events ** 0.5").mean()
    added = (fits[1].bse.x ** 2 - fits[0].bse.x ** 2) ** 0.5
    assert added == pytest.approx(0.25 * effect, rel=0.2)
    assert "strong confounder, such as age, still needs a donor" in cautions(fits[1])


@pytest.mark.parametrize(
    ("terms", "unused"),
    [("x * w + z", {"x"}), ("x * z * w", {"x", "z", "x:z"}), ("z + x:w", set())],
)
def test_a_slope_is_not_used_without_its_partner_in_an_interaction(terms, unused):
    table = pd.concat([papers(terms="x + z"), papers(terms=terms, count=1).assign(study="S")])
    if unused:
        with pytest.warns(ValueWarning, match="In study 'S', the estimate of 'x'.*interaction"):
            res = model(table=table, missing_adjusters=["w"]).fit("adaptive")
    else:
        res = model(table=table, missing_adjusters=["w"]).fit("adaptive")
    used = {term for study, term in res.study_fit.index if study == "S"}
    assert used == {term for term in table.query("study == 'S'").term if "w" not in term} - unused


def test_order_units_codings_and_spare_columns_change_nothing(lent, tmp_path):
    donors = DONORS.assign(w=10 * DONORS.w, z=DONORS.z.map({0: "No", 1: "Yes"}), y=1, other=2)
    donors[::-1].to_csv(tmp_path / "survey.csv", index=False)
    per_ten = np.where(PAPERS.term == "w", 0.1, 1)
    table = PAPERS.assign(coef=PAPERS.coef * per_ten, se=PAPERS.se * per_ten)
    rows = COHORT[::-1].assign(w=np.nan)
    res = model(table=table, rows=rows, donor=tmp_path / "survey.csv").fit("adaptive")
    assert_allclose(res.params, lent.params, atol=2e-3)
    assert_allclose(res.bse, lent.bse, rtol=5e-3)


def test_survey_weights_undo_the_selection_of_donors(lent):
    many = people(8000, 3).drop(columns="y")
    chance = np.where(many.x * many.w > 0, 0.15, 1.0)
    survey = many.assign(wt=1 / chance)[np.random.default_rng(0).random(8000) < chance]
    survey.loc[::7, "w"] = survey.loc[::5, "z"] = np.nan
    weighted = model(donor=survey, weights="wt").fit("adaptive")
    plain = model(donor=survey).fit("adaptive")
    assert abs(weighted.params.x - lent.params.x) < 0.02
    assert plain.params.x < lent.params.x - 0.05
    assert "survey-weighted" in weighted.methods()


def test_it_is_saved_whole_and_remove_data_leaves_no_donors_value(lent, tmp_path):
    lent.save(tmp_path / "fit")
    loaded = type(lent).load(tmp_path / "fit")
    assert str(loaded.summary()).partition("Time")[0] == str(lent.summary()).partition("Time")[0]
    assert loaded.model.fit("adaptive").params.equals(lent.params)

    def kept(res):
        text = pickle.dumps(res) + pickle.dumps(res.model)
        return sum(v.tobytes() in text or json.dumps(v).encode() in text for v in DONORS.w.values)

    res = model(donor=DONORS).fit("adaptive")
    assert kept(res) > 1000
    res.remove_data()
    assert kept(res) == 0
    assert res.model._recipe is None


def test_gaps_in_the_cohort_and_its_folds(lent):
    gaps = COHORT.assign(z=COHORT.z.mask(COHORT.index < 20))
    assert "20 reference rows" in " ".join(model(rows=gaps, donor=DONORS).fit("adaptive").notes)
    imputed = model(rows=gaps, donor=DONORS, missing="impute")._problem
    assert [each.reference_rows for each in imputed.imputations] == [400] * 20
    table = lent.cross_validate(folds=2)
    assert table.n.tolist() == [400, 400]
    with refused("cross_validate", "'w'", "donor"):
        model("x + z + w", donor=DONORS).fit("adaptive").cross_validate()


@pytest.mark.parametrize(
    ("donors", "code"),
    [
        (DONORS.query("x < 0"), "donors-do-not-cover"),
        (DONORS.assign(z=DONORS.z + 1), "donors-do-not-cover"),
        (DONORS.drop(columns="x"), "donor-lacks-variable"),
        (DONORS.assign(x=DONORS.x[:1010], w=DONORS.w[1000:]), "donor-gaps"),
        (DONORS.assign(w=DONORS.w.mask(DONORS.index < 9, 999)), "stray-values"),
    ],
)
def test_doubtful_donors_warn(donors, code):
    with pytest.warns(ValueWarning):
        made = model(donor=donors)
    assert code in {note.code for note in made._problem.notes}


def test_another_unit_and_an_idle_donor_warn():
    with pytest.warns(ValueWarning, match="In donor, the values of 'x' are about"):
        model(rows=COHORT.assign(x=COHORT.x + 5), donor=DONORS.assign(x=(DONORS.x + 5) * 38.67))
    with pytest.warns(ValueWarning, match="The donor is not used"):
        assert "donor-unused" in codes(model(rows=people(400, 1), donor=DONORS).fit("adaptive"))


def test_refusals():
    for method in ("fixed", "reml", "ml"):
        with refused("donor=", 'fit("adaptive")'):
            model(donor=DONORS).fit(method)
    with refused("'stage[T.II]'", "Add a study that reports it"):
        model("x + z + stage", donor=DONORS)
    with refused("'z'", "Code it alike"):
        model(donor=DONORS.assign(z=DONORS.z.map({0: "left", 1: "right"})))
    with refused("The donor lacks 'x', 'z'"):
        model(donor=DONORS[["w"]])
    with refused("In donor, 'w' has 10 values"):
        model(donor=DONORS.assign(w=DONORS.w[:10]))
    with refused("donor=", "Moments"):
        model(rows=sy.Moments.from_data(COHORT), donor=DONORS)


@pytest.mark.parametrize(("number", "person"), [(".imp", ".id"), ("_mi_m", "_mi_id")])
def test_stacked_imputations_are_those_frames(number, person):
    whole = people(300, 1)
    frames = [whole.assign(w=whole.w.mask(whole.index < 60, people(300, j).w)) for j in (5, 6, 7)]
    original = whole.assign(w=whole.w[60:])
    long = [f.assign(**{number: j, person: f.index}) for j, f in enumerate([original, *frames])]
    long = pd.concat(long, ignore_index=True).sample(frac=1, random_state=0)
    res = model("x + z + w", rows=long).fit()
    assert_allclose(res.cov_params(), model("x + z + w", rows=frames).fit().cov_params())
    with refused(number, "each with every row"):
        model(rows=long[(long[number] == 0) | (long[person] < 60)])


def test_equations_are_validated_and_rivalled_on_what_was_measured():
    table = pd.concat([PAPERS, papers(terms="x + stage", count=1).assign(study="S")])
    made = model(table=table, donor=DONORS)
    assert made.validate_studies().auc.isna().all()
    assert "'stage'" in made.validate_studies().lacking["S"]
    new = people(1000, 4)
    measured = model(table=table, rows=people(400, 1))
    pd.testing.assert_frame_equal(made.validate_studies(new), measured.validate_studies(new))
    assert (made.fit("adaptive").cross_validate(folds=2, rivals=True).auc > 0.65).all()


@implausible
def test_a_very_strong_variable_is_not_taken_for_a_bias_of_the_papers():
    """The truth is 5 for one SD, far beyond the usual prior of a slope."""

    def strong(n, seed):
        rows = people(n, seed)
        risk = special.expit(0.3 * rows.x - 0.4 * rows.z + 5 * rows.w - 3)
        return rows.assign(y=np.random.default_rng(seed + 1).binomial(1, risk))

    fits = [smf.logit("y ~ x + z + w", strong(3000, seed)).fit(disp=0) for seed in (20, 30, 40)]
    table = [sy.Study.from_results(fit, f"P{j}") for j, fit in enumerate(fits)]
    cohort = strong(400, 50).drop(columns=["w", "stage"])
    res = model("x + z + w", table, cohort, donor=DONORS).fit("adaptive")
    assert abs(res.params.w - 5) < 2 * res.bse.w < 1.5
