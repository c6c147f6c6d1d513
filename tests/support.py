"""Helpers that several test modules use."""

import contextlib
import io
import json
import textwrap
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sm_synth as sy

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
STATSMODELS_FAMILIES = {
    "identity": sm.families.Gaussian(),
    "log": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
}

#: For tests whose studies are meant not to fit one fixed model, or the reference's baseline.
misfitting = pytest.mark.filterwarnings("ignore:QE shows", "ignore:The mean prediction")
#: For tests whose studies are exact, or copied, and so print the same figures.
copied = pytest.mark.filterwarnings("ignore:Studies .* print the same figures")
#: For tests whose made-up figures no real study could print.
implausible = pytest.mark.filterwarnings(
    "ignore:Study .* the (estimate|standard error) .* (times|of) ", "ignore:In the new rows.* far"
)


def expected(name):
    """Return a file of values from papers and peers; each names its source."""
    return json.loads((DATA / f"{name}.json").read_text())


def typed(text):
    """Return CSV text as an open file."""
    return io.StringIO(textwrap.dedent(text).strip() + "\n")


@contextlib.contextmanager
def refused(*words):
    """Expect an InputError whose message holds each of `words`."""
    with pytest.raises(sy.InputError) as caught:
        yield
    for word in words:
        assert word in str(caught.value)


@contextlib.contextmanager
def local_cluster():
    """Run Dask's work on two workers in this process, which listen on loopback alone."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster),
    ):
        yield cluster


def noted(result, *words):
    """Say whether one note holds all of `words`."""
    return any(all(word in note for word in words) for note in result.notes)


def people(n=600, seed=0, groups=4):
    """Draw rows with numeric and categorical predictors, in several groups."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(3, 1, n),
            "g": rng.choice(["a", "b", "c"], n),
            "h": rng.choice(["no", "yes"], n),
            "code": rng.choice([1, 2, 10], n),
            "group": np.arange(n) % groups,
        }
    )
    frame["w"] = np.exp(0.3 * frame.x + rng.normal(0, 0.4, n))
    frame["y"] = 1 + frame.x + np.log(frame.w) + (frame.g == "b") + rng.normal(size=n)
    return frame


def group_fits(formula, frame):
    """Fit `formula` by OLS in each group, as a list of Study."""
    return [
        sy.Study.from_results(smf.ols(formula, rows).fit(), f"group {name}")
        for name, rows in frame.groupby("group")
    ]


def simple_regressions(rows, formulas, name="A"):
    """Fit each formula by OLS, as a list of Study under one name."""
    return [sy.Study.from_results(smf.ols(formula, rows).fit(), name) for formula in formulas]


def random_studies(seed, k=12, terms=("Intercept", "a", "b"), gaps=0.15, tau=0.5):
    """Draw a coefficient table with covariances, a moderator, and some terms left out."""
    rng = np.random.default_rng(seed)
    studies = []
    for i in range(k):
        X = rng.normal(size=(len(terms) + 8, len(terms)))
        cov = pd.DataFrame(np.linalg.inv(X.T @ X), terms, terms)
        noise = np.linalg.cholesky(cov) @ rng.normal(size=len(terms))
        params = pd.Series(1 + tau * rng.normal(size=len(terms)) + noise, terms)
        reported = [j == 0 or i < 3 or rng.random() >= gaps for j in range(len(terms))]
        options = {"nobs": 40 + i, "mse": rng.uniform(1, 2), "moderators": {"dose": rng.normal()}}
        studies.append(sy.Study(f"Study{i + 1}", params[reported], cov=cov, **options))
    return sy.Studies(studies).to_frame()


#: Five studies' log odds ratios, and their standard errors.
FIVE = ([1.10, 0.85, 1.35, 0.60, 1.00], [0.25, 0.20, 0.35, 0.15, 0.30])


def assert_five(res, name=None):
    """Check a fit of `FIVE` against metafor's rma(yi, sei = sei, method = "REML")."""
    assert [*res.params, *res.bse] == pytest.approx([0.8927, 0.1309], abs=1e-4)
    assert name is None or list(res.params.index) == [name]


class Page(HTMLParser):
    """A result's report, as its tags, its links and its text."""

    def __init__(self, result, **options):
        super().__init__()
        self.tags, self.links, self.text, file = [], [], "", io.BytesIO()
        result.report(file, **options)
        self.feed(file.getvalue().decode())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def cautions(result):
    """Return, as one line, what the summary says may make the result wrong."""
    after = str(result.summary()).partition("What may make this wrong:")[2]
    return " ".join(after.partition("\nWhat was ")[0].split())
