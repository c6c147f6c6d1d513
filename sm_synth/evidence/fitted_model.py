"""A fitted statsmodels model, as the arguments of `Study`."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from sm_synth.design.statsmodels_fit import factors_of, with_levels
from sm_synth.errors import InputError, listing
from sm_synth.evidence.links import OFFSETS, Link
from sm_synth.notes import Caution, Note, introduced, warn
from sm_synth.numerics.linalg import Array, dependent_columns
from sm_synth.terms import syntax
from sm_synth.terms.dialects import respell
from sm_synth.terms.formula import ModelFactor, formula_from_labels
from sm_synth.terms.labels import factor_key, parse_label
from sm_synth.terms.levels import event_among, find_levels, level_name, zero_and_one
from sm_synth.terms.spelling import fold
from sm_synth.terms.term import INTERCEPT

# By a class that the model inherits from, the first that matches.
_REFUSED = {
    "TimeSeriesModel": "a time-series model, whose coefficients depend on earlier outcomes",
    "GenericZeroInflated": "a zero-inflated model, which has two equations",
    "HurdleCountModel": "a hurdle model, which has two equations",
    "TruncatedLFGeneric": "a truncated model, whose coefficients are not those of the mean",
    "_RCensoredGeneric": "a censored model, whose coefficients are not those of the mean",
    "NominalGEE": "a model with several equations",
    "OrdinalGEE": "a model with a threshold for each level",
    "GLMGam": "an additive model, whose smooth terms are penalised",
    "PenalizedMixin": "a penalised fit",
    "TheilGLS": "a penalised fit",
}
_LINKS = {
    "Logit": Link.LOGIT,
    "Probit": Link.PROBIT,
    "Poisson": Link.LOG,
    "NegativeBinomial": Link.NEGATIVE_BINOMIAL_LOG,
    "NegativeBinomialP": Link.NEGATIVE_BINOMIAL_LOG,
    "GeneralizedPoisson": Link.NEGATIVE_BINOMIAL_LOG,
    "PHReg": Link.COX,
    "ConditionalLogit": Link.CONDITIONAL_LOGIT,
    "ConditionalPoisson": Link("conditional-log"),
    **dict.fromkeys(("RegressionModel", "RLM", "MixedLM", "IV2SLS"), Link.IDENTITY),
}
_USUAL = {
    "gaussian-identity",
    "binomial-logit",
    "binomial-probit",
    "binomial-cloglog",
    "poisson-log",
}
_SYMMETRIC = (Link.LOGIT, Link.PROBIT, Link("binomial-cauchy"))
_NO_INTERCEPT = (Link.COX, "conditional", "ordinal")
_MANY_ROWS = 100
_UNNAMED = re.compile(r"x?\d+")


def describe(results: Any, where: str, event: object) -> tuple[dict[str, Any], list[Note]]:
    """Return all that a fit knows, as keywords of `Study`, and the doubts that were warned of."""
    doubts: list[Note] = []
    try:
        keywords = _describe(results, event, doubts)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return keywords, [warn(doubt) for doubt in introduced(f"{where}: ", doubts)]


def _describe(results: Any, event: object, doubts: list[Note]) -> dict[str, Any]:
    if not all(hasattr(results, needed) for needed in ("params", "model")):
        raise InputError("results must be a fitted statsmodels model. Call fit().")
    model = results.model
    kinds = [kind.__name__ for kind in type(model).__mro__]
    _check_kind(results, kinds)
    link = _link(model, kinds)
    if link is None:
        statement = f"the link of a {kinds[0]} is not known. It is taken to be the model's."
        doubts.append(Caution(statement, code="link-assumed", in_methods=True))

    names, params, cov = _coefficients(results)
    formula = getattr(model, "formula", None)
    labels = _labels(model, names, doubts)
    if not isinstance(formula, str):
        bare = INTERCEPT not in labels and not (link or "").startswith(_NO_INTERCEPT)
        formula = f"0 + {_written(labels)}" if bare else None
    if link is Link.COX and (strata := _strata(model)):
        formula = f"{formula or _written(labels)} + {strata}"
    references, coding = _codings(model, labels)

    sign, outcome = _direction(model, link, event, doubts)
    nobs, events = _sizes(results, link, sign)
    sandwiches = ("hc", "hac", "cluster", "robust", "bias_reduced")
    robust = str(getattr(results, "cov_type", "")).lower().startswith(sandwiches)
    robust |= link is Link.COX and _is_sandwich(model, params, cov)
    _check_frequencies(model, doubts)
    offsets = [name for name in OFFSETS if np.any(getattr(model, name, None))]
    if np.any(getattr(model, "_offset_exposure", None)):  # it outlives remove_data
        offsets.append("offset")
    return {
        "params": dict(zip(labels, sign * params, strict=True)),
        "cov": cov,
        "robust_se": np.sqrt(cov.diagonal()) if robust else None,
        "formula": formula,
        "nobs": nobs,
        "events": events,
        "mse": _mse(results, kinds, link),
        "reference_levels": references,
        "link": link and link.value,
        "offset": next(iter(offsets), None),
        "coding": coding | outcome,
    }


def _written(labels: list[str]) -> str:
    terms = formula_from_labels(map(parse_label, labels)).terms
    return " + ".join(":".join(factor.code for factor in term.factors) for term in terms)


def _strata(model: Any) -> str | None:
    """Write a Cox model's strata as a term. It keeps their values, and not their name."""
    strata = getattr(model, "strata", None)
    if strata is None or len(pd.unique(np.asarray(strata))) < 2:
        return None
    frame, labels = getattr(model.data, "frame", None), getattr(model.data, "row_labels", None)
    if isinstance(frame, pd.DataFrame):
        if len(frame) != len(strata) and labels is not None and frame.index.is_unique:
            frame = frame.reindex(labels)
        for name, column in frame.items():
            if np.array_equal(column.astype(str), pd.Series(strata).astype(str)):
                return f"C({syntax.code_for(str(name))})"
    return "C(strata)"


def _is_sandwich(model: Any, params: Array, cov: Array) -> bool:
    """Say whether a Cox fit had ``groups``, which its results do not record."""
    if getattr(model, "surv", None) is None:
        return getattr(model, "groups", None) is not None
    classical = np.linalg.inv(-model.hessian(params)).diagonal()
    return not np.allclose(cov.diagonal(), classical, rtol=1e-6, atol=0)


def _check_frequencies(model: Any, doubts: list[Note]) -> None:
    weights = np.atleast_1d(np.asarray(getattr(model, "freq_weights", 1.0), dtype=float))
    fractions = np.nanmax(np.abs(weights - weights.round()), initial=0) > 1e-8
    if fractions or (len(weights) >= _MANY_ROWS and np.median(weights) > _MANY_ROWS):
        doubt = Caution(
            f"its freq_weights make {len(weights):,} rows stand for {weights.sum():,.0f} people.",
            code="frequency-weights",
            advice="If they are survey weights and not counts, its standard errors are far too "
            "small: fit it with var_weights and cov_type='HC0'.",
        )
        doubts.append(doubt)


def _check_kind(results: Any, kinds: list[str]) -> None:
    if reason := next((_REFUSED[kind] for kind in kinds if kind in _REFUSED), None):
        raise InputError(f"a {kinds[0]} is {reason}. Give the coefficients that you want to Study.")
    if np.ndim(results.params) != 1:
        raise InputError(f"a {kinds[0]} with several equations is not one regression.")
    inner = type(getattr(results, "_results", results)).__name__
    if inner.startswith(("L1", "Regularized")) or getattr(results, "regularized", False):
        raise InputError(
            "a regularized fit shrinks or selects its coefficients, so their standard errors do "
            "not hold. Use fit()."
        )
    exog: Any = getattr(results.model, "exog", None)
    if np.ndim(exog) == 2 and dependent_columns(exog):
        raise InputError(
            f"its columns {listing(results.model.exog_names)} are collinear or constant, so their "
            "coefficients are not identified. Fit it again without the redundant terms."
        )


def _link(model: Any, kinds: list[str]) -> Link | None:
    if hasattr(model, "family"):
        family, link = (type(part).__name__.lower() for part in (model.family, model.family.link))
        name = re.sub(r"[^a-z-]", "", f"{family}-{link}")
        return Link(link if name in _USUAL else name)
    if "OrderedModel" in kinds:
        return Link("ordinal-logit" if model.distr.name == "logistic" else "ordinal-other")
    if "BetaModel" in kinds:
        return Link(re.sub(r"[^a-z-]", "", f"beta-{type(model.link).__name__.lower()}"))
    return next((_LINKS[kind] for kind in kinds if kind in _LINKS), None)


def _coefficients(results: Any) -> tuple[list[str], Array, Array]:
    """Pick the coefficients of the design's columns from among variances and thresholds."""
    model, size = results.model, len(results.params)
    every = getattr(results.params, "index", None)
    if every is None:
        every = getattr(model.data, "param_names", None) or model.exog_names
    every = list(map(str, every))
    columns = list(map(str, model.exog_names or ()))
    if np.ndim(getattr(model, "exog", 0)) == 2:
        count = model.exog.shape[1]
    else:  # after remove_data
        extra = getattr(model, "k_extra", 0)
        count = getattr(model, "k_fe", None) or getattr(model, "k_vars", None) or size - extra
    names = columns[:count]
    if len(every) != size or len(set(names)) != count or not set(names) <= set(every):
        raise InputError(
            f"its parameters {listing(every)} cannot be matched to its columns {listing(columns)}."
        )
    index = [every.index(name) for name in names]
    try:
        cov = np.asarray(results.cov_params(), dtype=float)[np.ix_(index, index)]
    except Exception:  # a fit with no covariance, or with its data removed, fails in many ways
        cov = np.full((count, count), np.nan)
    if not np.isfinite(cov).all():
        raise InputError(
            "the fit has no covariance of its coefficients. Check that it converged, and take "
            "the study before remove_data()."
        )
    return names, np.asarray(results.params, dtype=float)[index], cov


def _labels(model: Any, names: list[str], doubts: list[Note]) -> list[str]:
    """Name the constant column, whatever it is called, and doubt columns with no name."""
    labels = [parse_label(name).text if not parse_label(name).parts else name for name in names]
    if np.ndim(getattr(model, "exog", 0)) == 2:
        for j, ones in enumerate((model.exog == 1).all(axis=0)):
            if labels[j] == INTERCEPT and not ones:
                raise InputError(f"its column {names[j]!r} is named as an intercept, but is not 1.")
            if ones and not isinstance(getattr(model, "formula", None), str):
                labels[j] = INTERCEPT
    frame = isinstance(getattr(model.data, "orig_exog", None), pd.DataFrame | pd.Series)
    slopes = [label for label in labels if label != INTERCEPT]
    unnamed = type(model.data).__name__ == "ModelData" and not frame
    if slopes and all(
        label.isdigit() or (unnamed and _UNNAMED.fullmatch(label)) for label in slopes
    ):
        doubt = Caution(
            f"its columns have no names, so {listing(slopes)} match those of other studies by "
            "position.",
            code="columns-unnamed",
            advice="Fit it to a DataFrame with named columns.",
        )
        doubts.append(doubt)
    return labels


def _codings(model: Any, labels: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the reference levels, and the code of each factor that learned from the rows."""
    parts = {part for label in labels for part in parse_label(label).parts}
    references = {}
    coding = {}
    for name, levels, code in factors_of(model):
        factor = ModelFactor.of(respell(name))
        shares = [part for part in parts if part.factor == factor.key]
        if levels and (compared := [part.level for part in shares if part.kind == "contrast"]):
            names = [level_name(level) for level in levels]
            others = set(names) - set(find_levels(compared, names))
            if len(others) != 1:
                raise InputError(
                    f"the columns of {name!r} cannot be matched to its levels {listing(names)}."
                )
            references[name] = others.pop()
        # Levels that differ in letter case alone are one, unless they are listed.
        alike = levels and len(set(map(fold, levels))) < len(levels)
        if levels and shares and (shares[0].kind == "column" or alike):
            coding[name] = with_levels(code, levels)
        elif levels and len(levels) == 1 and not shares:
            # It has no column, and the other coefficients are those of its one level.
            coding[name] = _against(code, level_name(levels[0]))
        elif levels is None and factor_key(code) != factor.key:
            coding[name] = code if syntax.is_expression(code) else f"I({code})"
    return references, coding


def _against(code: str, level: str) -> str:
    """Write a factor with `level` as its reference."""
    coding = syntax.Categorical.of(syntax.expression(code))
    variable = code if coding is None else ast.unparse(coding.data)
    return f"C({variable}, Treatment({level!r}))"


def _direction(
    model: Any, link: Link | None, event: object, doubts: list[Note]
) -> tuple[int, dict[str, str]]:
    """Return -1 if the fit modelled the level that is not the event, and the outcome's coding."""
    names = model.endog_names
    parts = [parse_label(str(name)) for name in names] if isinstance(names, list) else []
    if [[part.kind for part in label.parts] for label in parts] != [["level"], ["level"]]:
        if event is not None:
            raise InputError("event applies only to a true-or-false or text outcome of a formula.")
        return 1, {}
    outcome, levels = parts[0].codes[0], [label.parts[0].level for label in parts]
    chosen = event_among(*levels) if event is None else find_levels([level_name(event)], levels)[0]
    if event is not None and chosen is None:
        raise InputError(f"event={event!r} is not among the outcome's levels {listing(levels)}.")
    if chosen is None:
        chosen = levels[1]
        doubt = Caution(
            f"{chosen!r} is taken for the event, not {levels[0]!r}.",
            code="event-level-assumed",
            advice="Choose with event=.",
            in_methods=True,
        )
        doubts.append(doubt)
    if chosen == levels[1] and link not in _SYMMETRIC:
        raise InputError(
            f"statsmodels modelled {levels[0]!r}, the first level of {outcome!r}, and under the "
            f"{link} link that cannot be turned into {chosen!r}. Fit it to an outcome of 0 and 1."
        )
    sign = -1 if chosen == levels[1] else 1
    if zero_and_one(levels):
        return sign, {}
    return sign, {outcome: f"I({outcome} == {chosen!r})"}


def _sizes(results: Any, link: Link | None, sign: int) -> tuple[float | None, float | None]:
    """Return the people and the events behind a fit, where its weights allow them to be known."""
    model = results.model
    endog: Any = getattr(model, "endog", None)
    weights: Any = getattr(model, "freq_weights", None)
    if link is Link.COX and getattr(model, "status", None) is not None:
        return len(model.status), float(np.sum(model.status))
    binary = link in (Link.LOGIT, Link.PROBIT, Link.CLOGLOG) or (link or "").startswith("binomial")
    if np.ndim(endog) != 1:  # after remove_data, the weights are gone too
        if hasattr(model, "wnobs") and (binary or model.wnobs != model.nobs):
            return None, None
        return getattr(model, "nobs", None) or getattr(results, "__dict__", {}).get("nobs"), None
    people = np.ones(len(endog)) * (1 if weights is None else weights)
    if not binary:
        return float(people.sum()), None
    people = people * getattr(model, "n_trials", 1)
    counts = people * (endog if sign > 0 else 1 - endog)
    if _weighted(model):
        return None, None
    if not np.allclose(counts, np.round(counts)):
        return float(people.sum()), None
    return float(people.sum()), float(np.round(counts).sum())


def _weighted(model: Any) -> bool:
    """Say whether the rows have weights that are not counts."""
    # A fitted GLM keeps its working weights under the second name.
    names = ["var_weights"] if type(model).__name__ == "GLM" else ["var_weights", "weights"]
    given = (getattr(model, name, None) for name in names)
    return any(weights is not None and np.any(np.asarray(weights) != 1) for weights in given)


def _mse(results: Any, kinds: list[str], link: Link | None) -> float | None:
    """Return the residual mean square of a fit whose covariance is that times ``(X'X)^-1``."""
    model = results.model
    glm = (
        kinds[0] == "GLM" and getattr(model, "scaletype", None) is None and model.endog is not None
    )
    classical = getattr(results, "cov_type", "nonrobust") == "nonrobust" and not _weighted(model)
    least_squares = "OLS" in kinds or glm or ("WLS" in kinds and model.endog is not None)
    return float(results.scale) if link is Link.IDENTITY and classical and least_squares else None
