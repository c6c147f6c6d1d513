"""predict(missing="average"), against averages that are known exactly."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.models.cox_gnls.cases import fit as cox_fit
from tests.models.cox_gnls.cases import patients
from tests.support import group_fits, people, refused

CURVED = "y ~ cr(x, df=3, constraints='center') + g * np.log(w) + C(code) + h"


def fitted(formula, reference, **options):
    studies = group_fits("y ~ x", people(seed=1, groups=1))
    return syf.gnls(formula, studies, reference=reference, **options).fit()


def average(res, rows, **options):
    return res.predict(rows, missing="average", **options)


@pytest.fixture(scope="module")
def curved():
    return fitted(CURVED, people())


@pytest.mark.parametrize("weighted", [False, True])
def test_levels_are_averaged_by_their_shares_among_people_like_this(weighted):
    rows = people()
    rows["h"] = np.where(rows.x + (rows.g == "b") > 3.5, "yes", "no")
    rows["y"] += 2 * (rows.h == "yes") * (rows.g == "c")
    rows["survey"] = np.where(rows.g == "a", 3.0, 1.0) if weighted else 1.0
    studies = group_fits("y ~ g", rows.sample(frac=1, replace=True, random_state=0))
    res = syf.gnls("y ~ g * h", studies, reference=rows, weights="survey").fit("reml")
    each = res.predict(rows)
    for known in ("g", "h"):
        wanted = (each * rows.survey).groupby(rows[known]).sum() / rows.groupby(known).survey.sum()
        # A share is right to 1 in 512.
        assert_allclose(average(res, {known: wanted.index}), wanted, atol=np.ptp(each) / 512)


def test_normal_inputs_give_the_integral_on_each_scale():
    z = special.ndtri(stats.qmc.Sobol(3, seed=0).random(4096))
    cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
    rows = pd.DataFrame(z @ np.linalg.cholesky(cov).T, columns=["x", "v", "w"])
    rows["y"] = np.random.default_rng(0).binomial(1, special.ndtr(rows @ [0.3, 0.8, 0.7] - 0.5))
    study = sy.Study.from_results(smf.probit("y ~ x + v + w", rows).fit(disp=0), "A")
    probit = sm.families.Binomial(sm.families.links.Probit())
    res = syf.gnls("y ~ x + v + w", [study], reference=rows.drop(columns="y"), family=probit).fit()
    slopes = res.params[["x", "v", "w"]].to_numpy()
    x = np.array([-1.0, 0.0, 1.5])
    mean = res.params["Intercept"] + x * (cov[0] @ slopes)
    variance = slopes @ cov @ slopes - (cov[0] @ slopes) ** 2
    assert_allclose(average(res, {"x": x}, which="linear"), mean, atol=0.02)
    risk = special.ndtr(mean / np.sqrt(1 + variance))
    assert_allclose(average(res, {"x": x}), risk, atol=0.005)
    assert np.abs(special.ndtr(mean) - risk).max() > 0.05  # the risk at the mean inputs


def test_with_nothing_known_it_is_the_references_mean(curved):
    nothing = people(1).assign(**dict.fromkeys(["x", "g", "w", "code", "h"]))
    each = curved.predict(people())
    assert average(curved, nothing).iloc[0] == pytest.approx(each.mean(), abs=each.std() / 100)


def test_a_row_gets_the_same_in_any_company_and_whatever_its_outcome(curved):
    whole = people(8, seed=5)
    rows = whole.convert_dtypes().mask(np.eye(8, 7, dtype=bool))
    before = rows.copy()
    means = average(curved, rows)
    assert rows.equals(before)
    complete = curved.predict(rows).notna()
    assert complete.sum() == 3
    assert means.notna().all()
    assert_series_equal(means[complete], curved.predict(whole)[complete])
    assert_series_equal(average(curved, rows.iloc[::-1].assign(y=99)), means.iloc[::-1])
    assert_allclose(average(curved, whole.iloc[[0]].drop(columns="x")), means.iloc[0])
    assert_allclose(average(fitted(CURVED, people().iloc[::-1]), rows), means, 1e-5)
    assert average(curved, rows.iloc[:0]).empty


@pytest.mark.parametrize("term", ["I(~flag)", "I(stage == 2)", "I(g == 'b')", "I(stage > 1)"])
def test_a_condition_sees_its_variable_as_the_reference_had_it(term):
    rows = people()
    stage = pd.Categorical(rows.g.map({"a": 1, "b": 2, "c": 3}), ordered=True)
    rows = rows.assign(flag=rows.g == "b", stage=stage)
    res = fitted(f"y ~ x + {term}", rows)
    means = average(res, rows[["x"]].head(200))
    assert means.mean() == pytest.approx(
        res.predict(rows.assign(x=rows.x[:200].mean())).mean(), abs=0.02
    )


def test_an_imputed_reference_counts_each_imputation():
    rows = people()
    frames = [rows.assign(h=rows.h.mask(rows.index % 2 == 0, h)) for h in ("no", "yes")]
    res = fitted("y ~ x + I(x * (h == 'yes'))", frames)
    wanted = np.mean([res.predict(frame.assign(x=3.0)).mean() for frame in frames])
    first = res.predict(frames[0].assign(x=3.0)).mean()
    assert abs(average(res, {"x": 3.0}).iloc[0] - wanted) < abs(first - wanted) / 4


def test_counts_take_each_rows_exposure():
    rows = people().assign(k=lambda rows: np.random.default_rng(0).poisson(rows.w))
    study = sy.Study.from_results(smf.poisson("k ~ x", rows).fit(disp=0), "A")
    res = syf.gnls("k ~ x + np.log(w)", [study], reference=rows, family=sm.families.Poisson()).fit()
    rate = average(res, {"x": 3.0}).iloc[0]
    counts = average(res, {"x": [3.0] * 3, "t": [1, 2.5, None]}, exposure="t")
    assert_allclose(counts, [rate, 2.5 * rate, np.nan])


def test_a_cox_result_averages_risks_hazards_and_their_logarithms():
    res = cox_fit()
    person = {"age": 60, "nodes": 3}
    each = pd.DataFrame({**person, "size": patients(0)["size"].unique()})
    # Three averages over three levels settle the shares, which every other must then use.
    shares = np.linalg.solve(
        [np.ones(3), res.predict(each), res.predict(each, which="linear")],
        [1, average(res, person).iloc[0], average(res, person, which="linear").iloc[0]],
    )
    assert shares.min() > 0.02
    risks = average(res, person, times=[0, 2, 5])
    assert_allclose(risks.iloc[0], shares @ res.predict(each, times=[0, 2, 5]))
    assert_series_equal(average(res, person, times=5), risks[5], check_names=False)
    wanted = shares @ res.predict(each, times=5, which="linear")
    assert_allclose(average(res, person, times=5, which="linear"), wanted)


def test_a_saved_result_averages_until_its_rows_are_removed(curved):
    file = io.BytesIO()
    curved.save(file)
    opened = curved.load(io.BytesIO(file.getvalue()))
    assert_series_equal(average(opened, {"x": 3, "g": "b"}), average(curved, {"X": 3, "g": "b"}))
    opened.remove_data()
    with refused("remove_data()", "missing='average'"):
        average(opened, people(2))


def test_slips_are_named(curved):
    with pytest.warns(ValueWarning, match="Did you mean 'codes'"):
        average(curved, {"x": 3, "codes": 1})
    with pytest.warns(ValueWarning, match="No input"):
        average(curved, {"z": 3})
    with pytest.warns(ValueWarning, match="undefined"):
        assert average(curved, {"w": [1.0, -1.0]}).isna().tolist() == [False, True]
    with refused("'g'", "'unknown'"):
        average(curved, {"g": "unknown"})
    with refused("'x' needs numbers"):
        average(curved, {"x": "?"})
    with refused("no intervals"):
        average(curved, {"x": 3}, se=True)
    with refused("missing='mean'"):
        curved.predict({"x": 3}, missing="mean")
    with refused("two ways"):
        average(fitted("y ~ x + I(X ** 2)", people()), {"x": 3})
