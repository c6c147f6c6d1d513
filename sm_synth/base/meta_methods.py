"""The sentences of ``methods()`` that every fit across studies shares."""

from __future__ import annotations

from collections.abc import Iterator

from sm_synth.base.inference import Inference
from sm_synth.report.methods import Sentence
from sm_synth.report.works import Work

ESTIMATORS = {
    "reml": Sentence("restricted maximum likelihood (REML)"),
    "ml": Sentence("maximum likelihood"),
    "mm": Sentence("the method of moments", Work.JACKSON_2013),
    "riley": Sentence(
        "restricted maximum likelihood (REML), with one overall correlation for each pair of terms",
        Work.RILEY_2008,
    ),
    "fixed": Sentence("generalised least squares"),
    "wls": Sentence("weighted least squares, which ignores the covariances within studies"),
    "pooled_mse": Sentence("generalised least squares, with one pooled residual variance"),
}


def estimation(estimator: Sentence, random: bool, structure: str, terms: int) -> Sentence:
    """Say whether the coefficients vary between studies, and how the model was fitted."""
    if not random:
        model = "A fixed-effect model, which assumes no unexplained differences between studies,"
    elif terms == 1:
        model = "A random-effects model with a between-study variance"
    else:
        article = "an" if structure == "unstructured" else "a"
        model = f"A random-effects model with {article} {structure} between-study covariance"
    return Sentence(f"{model} was fitted by ", estimator, ".")


def uncertainty(inference: Inference, unit: str) -> Iterator[Sentence]:
    """Say where the standard errors, the intervals and the test of heterogeneity come from."""
    sources = {
        "model": Sentence("model-based"),
        "observed": Sentence("from the observed information of the coefficients and the variances"),
        "KH": Sentence("scaled by the residual mean square", Work.KNAPP_2003),
        "CR2": Sentence(
            f"robust, from the bias-reduced CR2 sandwich clustered by {unit}", Work.PUSTEJOVSKY_2018
        ),
        "sandwich": Sentence(f"robust, from the plain sandwich clustered by {unit}"),
        "scaled": Sentence("model-based, and widened for what the model leaves unexplained"),
    }
    distribution = "the t distribution" if inference.use_t else "the normal distribution"
    if inference.use_t and inference.cr2 is not None:
        distribution += " with Satterthwaite's degrees of freedom"
    yield Sentence(
        "Standard errors are ",
        sources[inference.cov_type],
        f", and intervals and tests use {distribution}.",
    )
    yield Sentence(
        "Heterogeneity was assessed by Cochran's Q of the residuals (QE), and by I-squared",
        Work.HIGGINS_2002,
        ".",
    )
