"""A program written against release 0.1.0 keeps running.

``data/public_api.txt`` lists that release's names, and is never regenerated from later code.
Running this file as a script, with the release on ``PYTHONPATH``, wrote it.
"""

import functools
import inspect
import json
import math
import pickle
from inspect import Parameter
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.base.model
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.support import people

DATA = Path(__file__).parent / "data"
MODULES = {"sm_synth": sy, "sm_synth.formula.api": syf, "sm_synth.datasets": sy.datasets}
HEADERS = "coefficient table"
PROTOCOLS = {"__getitem__", "__len__"}


@functools.cache
def owners():
    """Return objects of each public kind, reached by public calls only."""
    load, adults = sy.datasets.load, sy.datasets.load("nhanes").query("part == 0")
    schools, moments = sy.read_studies(load("hsb_schools")), sy.read_moments(load("pima_moments"))
    slopes = syf.slope_meta("math ~ ses + minority", schools)
    simple = load("nhanes_simple_regressions")
    on_outcome = simple[simple.formula.str.startswith("sbp")]
    fits = {
        "SlopeMeta": [slopes.fit(), slopes.fit("pooled_mse")],
        "GNLS": [syf.gnls("sbp ~ age + bmi + chol + hdl", on_outcome, reference=adults).fit()],
        "Synthesis": [syf.synthesis("sbp ~ age + bmi + chol + hdl", simple).fit()],
        "MomentOLS": [syf.moment_ols("glucose ~ bmi + age", moments).fit()],
        "HierarchicalBayes": [
            syf.hierarchical_bayes("y ~ x", people(), groups="group").fit(seed=0, progress=False)
        ],
    }
    (meta, _), (bayes,) = fits["SlopeMeta"], fits["HierarchicalBayes"]
    logit = syf.logit_gnls("diabetes ~ age + bmi", load("nhanes_logit_models"), reference=adults)
    return {
        **{name: [module] for name, module in MODULES.items()},
        "Study": [schools[0]],
        "Studies": [schools],
        "Moments": [moments],
        "PooledCorrelations": [sy.pool_correlations(load("craft_correlations"), method="fixed")],
        "HierarchicalPrior": [sy.HierarchicalPrior()],
        "LogitGNLS": [logit],
        **{name: [results[0].model] for name, results in fits.items()},
        **{f"{name}Results": results for name, results in fits.items()},
        "QTest": [meta.qe],
        "get_prediction()": [meta.get_prediction({"ses": 0, "minority": 0})],
        "get_prediction() of HierarchicalBayes": [bayes.get_prediction({"x": 0})],
        "summary()": [meta.summary()],
        "summary().tables[1]": [meta.summary().tables[1]],
        "summary2()": [meta.summary2()],
    }


def released():
    """Return the lines of the data file, by section."""
    sections = {}
    for line in (DATA / "public_api.txt").read_text("utf-8").splitlines():
        if line.startswith("["):
            lines = sections[line[1:-1]] = []
        elif line and not line.startswith("#"):
            lines.append(line)
    return sections


def plain(function):
    """Return a signature without its annotations."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=Parameter.empty) for p in parameters])


def parsed(text):
    """Return the signature that `text` spells."""
    return plain(eval(f"lambda {text[1:-1]}: 0"))


def breaks(then, now):
    """List the ways in which a call that suited the signature `then` may fail under `now`."""
    found, order = [], list(now.parameters)
    for position, (name, old) in enumerate(then.parameters.items()):
        if (new := now.parameters.get(name)) is None:
            found.append(f"{name} is gone")
        elif new.kind != old.kind:
            found.append(f"{name} is now {new.kind.description}")
        elif old.kind < Parameter.KEYWORD_ONLY and order.index(name) != position:
            found.append(f"{name} has moved")
        elif old.default is not Parameter.empty and repr(new.default) != repr(old.default):
            found.append(f"{name} has another default")
    for name, new in now.parameters.items():
        starred = new.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if name not in then.parameters and new.default is Parameter.empty and not starred:
            found.append(f"{name} is new and required")
    return found


def faults(objects, line):
    """List what `objects` no longer offer of one line of the data file."""
    head, bracket, parameters = line.partition("(")
    *marks, name = head.split()
    if "classmethod" in marks:
        objects = [type(objects[0])]
    # Some attributes belong to one method of fitting only.
    owner = next((o for o in objects if hasattr(o, name)), None)
    if owner is None or (inspect.ismodule(owner) and name not in owner.__all__):
        return ["it is gone"]
    value = getattr(owner, name)
    if "settable" in marks:
        setattr(owner, name, value)
    if not bracket:
        return ["it is now a method"] if inspect.ismethod(value) and name not in PROTOCOLS else []
    if not callable(value):
        return ["it cannot be called"]
    return breaks(parsed(bracket + parameters), plain(value))


# Collected only under pytest: as a script, this file is about to write the data.
RELEASED = {HEADERS: []} if __name__ == "__main__" else released()


@pytest.mark.parametrize("owner", [name for name in RELEASED if name != HEADERS])
def test_every_released_name_and_parameter_remains(owner):
    objects = owners()[owner]
    if owner in sy.__all__:
        assert all(isinstance(o, getattr(sy, owner)) for o in objects)
    found = {fault for line in RELEASED[owner] for fault in faults(objects, line)}
    # SlopeMeta's None means "model" for every table that the first release fitted.
    assert {f for f in found if owner != "SlopeMeta" or "cov_type has another" not in f} == set()


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ("(a, b=1, *, c=None)", None),
        ("(a=0, b=1, d=2, *, e=3, c=None, **more)", None),
        ("(a, b=1)", "c is gone"),
        ("(a, *, b=1, c=None)", "b is now keyword-only"),
        ("(a, d=2, b=1, *, c=None)", "b has moved"),
        ("(a, b=True, *, c=None)", "b has another default"),
        ("(a, b=1, *, c)", "c has another default"),
        ("(a, b=1, *, c=None, d)", "d is new and required"),
    ],
)
def test_a_changed_signature_is_noticed(now, fault):
    assert breaks(parsed("(a, b=1, *, c=None)"), parsed(now)) == ([fault] if fault else [])


def test_the_classes_keep_their_bases():
    assert issubclass(sy.InputError, ValueError)
    assert issubclass(sy.LogitGNLS, sy.GNLS)
    assert issubclass(sy.PooledCorrelations, sy.Moments)
    assert next(iter(owners()["Studies"][0])) == owners()["Study"][0]
    for name in ("SlopeMeta", "GNLS", "Synthesis", "MomentOLS", "HierarchicalBayes"):
        assert issubclass(getattr(sy, name), statsmodels.base.model.Model)
        assert issubclass(getattr(sy, f"{name}Results"), statsmodels.base.model.Results)


Z95, Z90, T95_ON_5 = 1.959963985, 1.644853627, 2.570581836
LIMITS = {"coef": 2.0, "ci_lower": 1.0, "ci_upper": 3.0}
USUAL = {"coef": 2.0, "se": 0.5}
# For each column: the cells of a row that holds it, and what to_frame() then gives.
ROWS = {
    "study": (USUAL, {"study": "A"}),
    "term": (USUAL, {"term": "x"}),
    "coef": (USUAL, USUAL),
    "or": ({"or": 2.0, "se": 0.5}, {"coef": math.log(2), "or": 2}),
    "rr": ({"rr": 2.0, "se": 0.5}, {"coef": math.log(2), "rr": 2}),
    "hr": ({"hr": 2.0, "se": 0.5}, {"coef": math.log(2), "hr": 2}),
    "se": (USUAL, USUAL),
    "var": ({"coef": 2.0, "var": 0.25}, USUAL),
    "cov[x]": ({"coef": 2.0, "cov[x]": 0.25}, USUAL),
    "ci_lower": (LIMITS, {"se": 1 / Z95}),
    "ci_upper": (LIMITS, {"se": 1 / Z95}),
    "ci_level": ({**LIMITS, "ci_level": 0.9}, {"se": 1 / Z90}),
    "t": ({"coef": 2.0, "t": 4.0}, USUAL),
    "z": ({"coef": 2.0, "z": 4.0}, USUAL),
    "p": ({"coef": 2.0, "p": 0.05}, {"se": 2 / Z95}),
    "df": ({**LIMITS, "df": 5}, {"se": 1 / T95_ON_5}),
    "formula": ({**USUAL, "formula": "y ~ x + w"}, {"formula": "y ~ x + w"}),
    "per": ({**USUAL, "per": 10}, {"coef": 0.2, "se": 0.05}),
    "reference_level": (
        {**USUAL, "term": "g[T.b]", "reference_level": "a"},
        {"reference_level": "a"},
    ),
    "n": ({**USUAL, "n": 50}, {"n": 50}),
    "events": ({**USUAL, "n": 50, "events": 20}, {"events": 20}),
    "mse": ({**USUAL, "mse": 1.5}, {"mse": 1.5}),
    "coef (se)": ({"coef (se)": "2.0 (0.5)"}, USUAL),
    "or (95% ci)": ({"or (95% ci)": "2.0 (1.0-4.0)"}, {"or": 2, "se": math.log(2) / Z95}),
}


@pytest.mark.parametrize("line", RELEASED[HEADERS], ids=lambda line: line.partition(":")[0])
def test_a_released_header_keeps_its_meaning(line):
    column, _, others = line.partition(":")
    cells, meaning = ROWS[column]
    table = pd.DataFrame([{"study": "A", "term": "x", **cells}])
    for header in (column, column.upper(), *others.split()):
        studies = sy.read_studies(table.rename(columns={column: header}))
        row = studies.to_frame().iloc[0]
        assert {name: row.get(name) for name in meaning} == pytest.approx(meaning), header
        assert studies[0].moderators == {}, header


def test_released_pooled_correlations_still_open():
    # pickle.dumps wrote it under statsmodels 0.14 with pandas 2, beside what it gave there.
    path = DATA / "saved" / "PooledCorrelations.pkl"
    pooled, then = (
        pickle.loads(path.read_bytes()),
        json.loads(path.with_suffix(".json").read_text()),
    )
    assert isinstance(pooled, sy.PooledCorrelations)
    assert_frame_equal(pooled.corr, pd.DataFrame(then["corr"]), check_exact=True)
    assert (pooled.nobs, pooled.notes) == (then["nobs"], then["notes"])
    assert_allclose(pooled.qe.statistic, then["qe"])
    assert "Pooled correlations" in str(pooled.summary())
    res = sy.MomentOLS.from_formula(then["formula"], pooled).fit()
    for name in ("params", "bse", "pvalues"):
        assert getattr(res, name).to_dict() == pytest.approx(then[name], rel=1e-9)


def members(objects):
    """Yield a line for each public member that the package itself defines."""
    first = objects[0]
    if inspect.ismodule(first):
        for name in first.__all__:
            # Users do not construct results.
            bare = name.endswith("Results") or name in ("PooledCorrelations", "InputError")
            value = getattr(first, name)
            yield name + ("" if bare or not callable(value) else str(plain(value)))
        return
    own = [c for c in type(first).__mro__ if c.__module__.startswith("sm_synth")]
    names = {name for source in (*own, *objects) for name in getattr(source, "__dict__", ())}
    names -= {"data", "output_formats", "settings"}  # statsmodels' own
    for name in sorted(n for n in names if n in PROTOCOLS or not n.startswith("_")):
        if not (values := [getattr(o, name) for o in objects if hasattr(o, name)]):
            continue
        static = inspect.getattr_static(type(first), name, None)
        if inspect.ismethod(values[0]) and name not in PROTOCOLS:
            yield "classmethod " * isinstance(static, classmethod) + f"{name}{plain(values[0])}"
        else:
            yield "settable " * bool(getattr(static, "fset", None)) + name


def write_the_data_file():
    from sm_synth.evidence.columns import STUDIES

    patterns = {"ci_lower": "min95 [0.025 2.5%", "ci_upper": "max95 0.975] 97.5%"}
    sections = {name: members(objects) for name, objects in owners().items()}
    sections[HEADERS] = [
        " ".join(filter(None, [f"{name}:", own.headers, own.weak, patterns.get(name)]))
        for name, own in STUDIES.items()
        if not own.carried and name not in ("ratio", "robust_se", "ratio_se", "wald", "rounding")
    ] + [f"{name}:" for name in ROWS if name not in STUDIES or STUDIES[name].carried]
    text = f"# The public names of sm_synth {sy.__version__}, for test_public_api.py.\n"
    for name, lines in sections.items():
        text += "\n".join(["", f"[{name}]", *lines, ""])
    (DATA / "public_api.txt").write_text(text, "utf-8")


if __name__ == "__main__":
    write_the_data_file()
