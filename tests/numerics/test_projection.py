import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.projection import glm as projection
from sm_synth.numerics.projection.glm import (
    LOGIT_TO_PROBIT,
    ExactProjector,
    Population,
    SampleError,
    project_by_probit,
)
from tests.support import STATSMODELS_FAMILIES

BETA = np.array([-0.4, 0.7, -0.5])
CUT, OMIT = np.array([0, 1, 3]), np.array([0, 1])


def population(link, n=400, seed=0):
    x = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n).T
    return Population.of(np.vstack([np.ones(n), x, x[1] > 0]), np.arange(3), FAMILIES[link])


def closed_form(rows, model, beta):
    return project_by_probit(rows, model, beta, LOGIT_TO_PROBIT)


def project_exactly(rows, model, beta):
    return ExactProjector(rows, beta, many=True).project(model)


CASES = [*((link, project_exactly, CUT) for link in FAMILIES), ("logit", closed_form, OMIT)]


@pytest.mark.parametrize("link", FAMILIES)
def test_a_projection_is_the_glm_of_the_full_models_means(link):
    rows, family = population(link), STATSMODELS_FAMILIES[link]
    means = family.link.inverse(BETA @ rows.columns[:3])
    theirs = sm.GLM(means, rows.columns[CUT].T, family).fit(tol=1e-13, scale=1.0)
    coef = project_exactly(rows, CUT, BETA).coef
    assert_allclose(coef, theirs.params, rtol=1e-7)
    assert_allclose(np.linalg.inv(rows.information(CUT, coef)), theirs.cov_params(), rtol=1e-6)


@pytest.mark.parametrize(("link", "project", "model"), CASES)
def test_the_jacobian_equals_finite_differences(link, project, model):
    rows = population(link)
    numeric = approx_fprime(BETA, lambda beta: project(rows, model, beta).coef, centered=True)
    assert_allclose(project(rows, model, BETA).jacobian, numeric, atol=1e-6)


@pytest.mark.parametrize(("link", "project", "model"), CASES)
def test_a_rows_influence_is_the_change_from_leaving_it_out(link, project, model):
    rows = population(link)
    whole = project(rows, model, BETA)
    for j in range(5):
        rest = Population.of(np.delete(rows.columns, j, axis=1), rows.full, rows.family)
        change = whole.coef - project(rest, model, BETA).coef
        error = whole.influence(slice(j, j + 1))[:, 0] - change
        assert np.linalg.norm(error) < 0.03 * np.linalg.norm(change)


def test_the_closed_form_is_close_for_normal_covariates_and_exact_for_probit():
    rows = population("logit", 100_000)
    exact = project_exactly(rows, OMIT, BETA).coef
    assert_allclose(closed_form(rows, OMIT, BETA).coef, exact, atol=0.01)
    rows = population("probit", 100_000)
    exact = project_exactly(rows, OMIT, BETA).coef
    assert_allclose(project_by_probit(rows, OMIT, BETA, 1.0).coef, exact, atol=0.001)


def test_the_sample_error_is_the_spread_over_samples():
    def both(seed):
        rows = population("logit", seed=seed)
        return [project_exactly(rows, model, BETA) for model in (CUT, OMIT)]

    samples = [both(seed) for seed in range(400)]
    spread = np.cov([np.concatenate([each.coef for each in s]) for s in samples], rowvar=False)
    estimated = np.mean([(r := SampleError(s, 400).root) @ r.T for s in samples], axis=0)
    unit = np.sqrt(np.outer(spread.diagonal(), spread.diagonal()))
    assert_allclose(estimated / unit, spread / unit, atol=0.2)


def test_the_size_of_a_chunk_of_rows_changes_nothing(monkeypatch):
    def everything():
        found = project_exactly(population("logit"), CUT, BETA)
        root = SampleError([found], 400).root
        return np.column_stack([found.coef, found.jacobian, root @ root.T])

    whole = everything()
    monkeypatch.setattr(projection, "_ROWS_AT_ONCE", 77)
    assert_allclose(everything(), whole, atol=1e-12)
