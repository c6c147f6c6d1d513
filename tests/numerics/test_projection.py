"""Each projection against a very large simulated study, finite differences, and refits."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from sm_synth.numerics.families import FAMILIES
from sm_synth.numerics.projection import population as chunking
from sm_synth.numerics.projection.case_control import CaseControlProjection, matched_on_controls
from sm_synth.numerics.projection.closed_form import ClosedFormProjection
from sm_synth.numerics.projection.cox import CoxProjection, EventProjection, FollowUp
from sm_synth.numerics.projection.glm import GLMProjection
from sm_synth.numerics.projection.interface import FullModel
from sm_synth.numerics.projection.own_scale import OwnScale
from sm_synth.numerics.projection.population import GLM, Population
from sm_synth.numerics.projection.sampling import SamplingErrors
from sm_synth.numerics.projection.tilting import MEAN, Features, OutOfReachError, tilt
from sm_synth.numerics.survival import SurvivalRows
from tests.support import STATSMODELS_FAMILIES

BETA = np.array([-0.4, 0.7, -0.5])
FULL, CUT, OMIT = np.arange(3), np.array([0, 1, 3]), np.array([0, 1])
THEIRS = STATSMODELS_FAMILIES | {"cloglog": sm.families.Binomial(sm.families.links.CLogLog())}
MEANS = Features(np.array([1, 2]), np.array([MEAN, MEAN]), np.zeros(2), np.array([0.3, -0.1]))


def columns(n=400, seed=0):
    x = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n).T
    return np.vstack([np.ones(n), x, x[1] > 0])


def population(rows, tilted=False):
    if not tilted:
        return Population(rows, np.arange(4))
    weights = tilt(MEANS.on(rows, slice(None)), rows[0])
    return Population(rows, np.arange(4), weights * len(weights), MEANS)


def full(people, link, beta):
    return FullModel(GLM(people, FULL, FAMILIES[link]), beta)


def cohort(link, study_link=None, model=CUT, kind=GLMProjection):
    return lambda people, beta: kind(
        full(people, link, beta), GLM(people, model, FAMILIES[study_link or link])
    )


def case_control(people, beta):
    truth = full(people, "logit", beta)
    return CaseControlProjection(truth, matched_on_controls(truth, people), CUT, 0.25)


def cox(people, beta, model=CUT[1:]):
    return CoxProjection(FollowUp(people, FULL[1:], beta[-2:], 0.4), model)


def by_then(link):
    return lambda people, beta: EventProjection(
        FollowUp(people, FULL[1:], beta[-2:], 0.4), CUT, FAMILIES[link]
    )


closed_form = cohort("logit", model=OMIT, kind=ClosedFormProjection)
PROJECTIONS = {
    **{link: cohort(link) for link in FAMILIES},
    **{
        f"{study_link} under logit": cohort("logit", study_link)
        for study_link in ("log", "probit", "identity")
    },
    "closed form": closed_form,
    "case-control": case_control,
    "cox": cox,
    "logit under cox": by_then("logit"),
    "log under cox": by_then("log"),
}


@pytest.mark.parametrize("link", FAMILIES)
def test_a_projection_is_the_weighted_glm_of_the_full_models_means(link):
    people, family = population(columns(), tilted=True), THEIRS[link]
    means = family.link.inverse(BETA @ people.columns[:3])
    theirs = sm.GLM(means, people.columns[CUT].T, family, var_weights=people.weights)
    theirs, ours = theirs.fit(tol=1e-13, scale=1.0), PROJECTIONS[link](people, BETA)
    assert_allclose(ours.coef, theirs.params, rtol=1e-7)
    assert_allclose(ours.classical, theirs.cov_params(), rtol=1e-6)


def simulated(name, people, rng, n):
    """Fit the study's own model to `n` of the people. Return its coefficients and covariance."""
    study_link, _, link = name.partition(" under ")
    link, chance = link or study_link, people.weigh(people.columns[0])
    if name == "case-control":
        risk, y = special.expit(BETA @ people.columns[:3]), 1.0 * (np.arange(n) < n // 4)
        chances = zip((n // 4, n - n // 4), (chance * risk, chance * (1 - risk)), strict=True)
        rows = np.concatenate([rng.choice(len(p), size, p=p / p.sum()) for size, p in chances])
        X, study_link = people.columns[:, rows], "logit"
    else:
        X = people.columns[:, rng.choice(len(chance), n, p=chance / chance.sum())]
    if link == "cox":
        time = (rng.exponential(size=n) / np.exp(BETA[1:] @ X[1:3])) ** 0.6
        y = 1.0 * (time <= np.quantile(time, 0.4))
        if study_link == "cox":
            return SurvivalRows(X[CUT[1:]], np.minimum(time, time[y == 1].max()), y).fit()
    elif name != "case-control":
        draw = {"identity": rng.normal, "log": rng.poisson}.get(link, lambda p: rng.binomial(1, p))
        y = draw(THEIRS[link].link.inverse(BETA @ X[:3]))
    coef, curvature = GLM(population(X), CUT, FAMILIES[study_link]).fit(y)
    return coef, np.linalg.inv(curvature)


@pytest.mark.parametrize("name", [name for name in PROJECTIONS if name != "closed form"])
def test_a_projection_is_what_a_very_large_study_finds(name):
    ours, n = PROJECTIONS[name](population(columns(), tilted=True), BETA), 200_000
    coef, cov = simulated(name, ours.population, np.random.default_rng(1), n)
    assert np.abs((coef - ours.coef) / np.sqrt(cov.diagonal())).max() < 4
    if "identity" not in name:
        assert_allclose(cov.diagonal() * n / 400, ours.classical.diagonal(), rtol=0.05)


@pytest.mark.parametrize("name", ["log", "log under logit", "case-control", "cox"])
def test_the_sandwich_is_the_spread_over_studies(name):
    ours, rng = PROJECTIONS[name](population(columns(1000)), BETA), np.random.default_rng(2)
    (sandwich,) = SamplingErrors([ours], [np.arange(len(ours.coef))], [(0,)]).sandwiches
    spread = np.var([simulated(name, ours.population, rng, 1000)[0] for _ in range(300)], axis=0)
    # 300 studies give a variance to 8%.
    assert_allclose((sandwich.noise + sandwich.omitted).diagonal(), spread, rtol=0.25)


def test_hazard_and_odds_ratios_of_one_study_share_their_noise():
    people = population(columns(1000))
    both = [cox(people, BETA), by_then("logit")(people, BETA)]
    (sandwich,) = SamplingErrors(both, [np.array([0]), np.array([1])], [(0, 1)]).sandwiches
    # The same seed gives both fits the same people.
    fits = [
        [simulated(name, people, np.random.default_rng(seed), 1000)[0][j] for seed in range(150)]
        for name, j in (("cox", 0), ("logit under cox", 1))
    ]
    cov = sandwich.noise + sandwich.omitted
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(
        np.corrcoef(fits)[0, 1], abs=0.04
    )


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("name", PROJECTIONS)
def test_the_jacobian_equals_finite_differences(name, tilted):
    people, project = population(columns(), tilted), PROJECTIONS[name]
    beta = BETA[1:] if "cox" in name else BETA
    numeric = approx_fprime(beta, lambda beta: project(people, beta).coef, 1e-4, centered=True)
    assert_allclose(project(people, beta).jacobian, numeric, atol=1e-6)


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("name", PROJECTIONS)
def test_a_rows_influence_is_the_change_from_leaving_it_out(name, tilted):
    rows, project = columns(), PROJECTIONS[name]
    whole = project(population(rows, tilted), BETA)
    ((_, U),) = SamplingErrors([whole], [np.arange(len(whole.coef))])._stored
    change = [
        whole.coef - project(population(np.delete(rows, j, 1), tilted), BETA).coef for j in range(5)
    ]
    assert np.linalg.norm(U[:, :5].T - change) < 0.03 * np.linalg.norm(change)


def test_a_cox_model_that_holds_the_full_one_has_a_sandwich_of_its_information():
    ours = cox(population(columns()), BETA, FULL[1:])
    (sandwich,) = SamplingErrors([ours], [np.arange(2)], [(0,)]).sandwiches
    assert_allclose(sandwich.noise + sandwich.omitted, ours.classical, rtol=1e-5)


def test_the_closed_form_is_close_for_normal_covariates_and_exact_for_probit():
    people = population(columns(100_000))
    for link, error in (("logit", 0.01), ("probit", 0.001)):
        exact, closed = (
            cohort(link, model=OMIT, kind=kind)(people, BETA)
            for kind in (GLMProjection, ClosedFormProjection)
        )
        assert_allclose(closed.coef, exact.coef, atol=error)


@pytest.mark.parametrize("tilted", [False, True])
def test_the_references_error_is_the_spread_over_samples(tilted):
    def both(seed):
        people = population(columns(seed=seed), tilted)
        return [cohort("logit", model=model)(people, BETA) for model in (CUT, OMIT)]

    samples, kept = [both(seed) for seed in range(1500)], [np.arange(3), np.arange(2)]
    spread = np.cov([np.concatenate([each.coef for each in s]) for s in samples], rowvar=False)
    estimated = np.mean([(r := SamplingErrors(s, kept).root) @ r.T for s in samples[:200]], axis=0)
    unit = np.sqrt(np.outer(spread.diagonal(), spread.diagonal()))
    assert_allclose(estimated / unit, spread / unit, atol=0.2)


@pytest.mark.parametrize("name", ["logit", "probit", "case-control", "cox"])
def test_the_size_of_a_chunk_of_rows_changes_nothing(name, monkeypatch):
    def everything():
        projection = PROJECTIONS[name](population(columns(), tilted=True), BETA)
        errors = SamplingErrors([projection], [np.arange(len(projection.coef))], [(0,)])
        return np.column_stack(
            [
                projection.coef,
                projection.jacobian,
                errors.root @ errors.root.T,
                *errors.sandwiches[0],
            ]
        )

    whole = everything()
    monkeypatch.setattr(chunking, "_ROWS_AT_ONCE", 77)
    assert_allclose(everything(), whole, atol=1e-10)


def test_a_tilt_of_normal_rows_is_the_ratio_of_densities():
    x = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    weights = tilt(np.array([x - 0.5, 2 * (x - 0.5)]), np.ones(len(x)))
    assert_allclose(weights * len(x), np.exp(0.5 * x - 0.125), rtol=1e-3)
    with pytest.raises(OutOfReachError):
        tilt(np.array([x - 2, x**2 - 1]), np.ones(len(x)))


def test_the_references_error_holds_that_of_its_quantiles_and_its_sd():
    def projections(seed):
        x = np.random.default_rng(seed).normal(size=(2, 600))
        people = Population(np.array([np.ones(600), *x, x[0] > np.median(x[0])]), np.arange(4))
        full = FullModel(GLM(people, np.arange(3), FAMILIES["identity"]), np.array([0, 1, 0.1]))
        halves, line = (
            GLMProjection(full, GLM(people, np.array([0, j]), full.family)) for j in (3, 1)
        )
        return [OwnScale(halves, [], [(1, 2)]), OwnScale(line, [(1, 1)], [])], x[0].std()

    samples = [projections(seed) for seed in range(500)]
    spread = np.var([[*pair[0].coef, pair[1].coef[1] * sd] for pair, sd in samples], axis=0)
    kept = [np.arange(2), np.array([1])]
    predicted = np.mean(
        [(SamplingErrors(pair, kept).root ** 2).sum(axis=1) for pair, _ in samples[:50]], axis=0
    )
    assert_allclose(predicted, spread, rtol=0.2)
