"""The sentences of ``methods()`` that every fit across studies shares."""

from __future__ import annotations

from collections.abc import Iterator

_ESTIMATORS = {
    "reml": "restricted maximum likelihood (REML)",
    "ml": "maximum likelihood",
    "mm": "the method of moments (Jackson et al. 2013)",
    "riley": "restricted maximum likelihood (REML), with one overall correlation for each pair of "
    "terms (Riley et al. 2008)",
    "fixed": "generalised least squares",
    "wls": "weighted least squares, which ignores the covariances within studies",
    "pooled_mse": "generalised least squares, with one pooled residual variance",
}
_COVARIANCES = {
    "model": "model-based",
    "observed": "from the observed information of the coefficients and the variances",
    "KH": "scaled by the residual mean square (Knapp and Hartung 2003)",
    "CR2": "robust, from the bias-reduced CR2 sandwich clustered by {} (Pustejovsky and Tipton "
    "2018)",
    "sandwich": "robust, from the plain sandwich clustered by {}",
    "scaled": "model-based, and widened for what the model leaves unexplained",
}


def estimation(method: str, random: bool, structure: str, terms: int) -> str:
    """Say whether the coefficients vary between studies, and how the model was fitted."""
    if not random:
        return (
            "A fixed-effect model, which assumes no unexplained differences between studies, "
            f"was fitted by {_ESTIMATORS[method]}."
        )
    article = "an" if structure == "unstructured" else "a"
    spread = f"{article} {structure} between-study covariance"
    return (
        f"A random-effects model with {spread if terms > 1 else 'a between-study variance'} was "
        f"fitted by {_ESTIMATORS[method]}."
    )


def inference(cov_type: str, use_t: bool, satterthwaite: bool, unit: str) -> Iterator[str]:
    """Say where the standard errors, the intervals and the test of heterogeneity come from."""
    distribution = "the t distribution" if use_t else "the normal distribution"
    distribution += " with Satterthwaite's degrees of freedom" * (use_t and satterthwaite)
    yield (
        f"Standard errors are {_COVARIANCES[cov_type].format(unit)}, and intervals and tests use "
        f"{distribution}."
    )
    yield (
        "Heterogeneity was assessed by Cochran's Q of the residuals (QE), and by I-squared "
        "(Higgins and Thompson 2002)."
    )
