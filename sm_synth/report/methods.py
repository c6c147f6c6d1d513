"""A paragraph of methods for a paper, with the works that it cites."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

from sm_synth.notes import Finding, Routine
from sm_synth.version import VERSION

#: By the words that cite each.
REFERENCES = {
    "Bagos and Adam 2015": "Bagos PG, Adam M (2015). On the covariance of regression "
    "coefficients. Open Journal of Statistics 5, 680-701.",
    "Becker and Wu 2007": "Becker BJ, Wu MJ (2007). The synthesis of regression slopes in "
    "meta-analysis. Statistical Science 22, 414-429.",
    "Crippa et al. 2019": "Crippa A, Discacciati A, Bottai M, Spiegelman D, Orsini N (2019). "
    "One-stage dose-response meta-analysis for aggregated data. Statistical Methods in Medical "
    "Research 28, 1579-1596.",
    "Dominici et al. 1997": "Dominici F, Parmigiani G, Reckhow KH, Wolpert RL (1997). Combining "
    "information from related regressions. Journal of Agricultural, Biological, and Environmental "
    "Statistics 2, 313-332.",
    "Greenland and Longnecker 1992": "Greenland S, Longnecker MP (1992). Methods for trend "
    "estimation from summarized dose-response data, with applications to meta-analysis. American "
    "Journal of Epidemiology 135, 1301-1309.",
    "Hamling et al. 2008": "Hamling J, Lee P, Weitkunat R, Ambuhl M (2008). Facilitating "
    "meta-analyses by deriving relative effect and precision estimates for alternative comparisons "
    "from a set of estimates presented by exposure level or disease category. Statistics in "
    "Medicine 27, 954-970.",
    "Higgins and Thompson 2002": "Higgins JPT, Thompson SG (2002). Quantifying heterogeneity in a "
    "meta-analysis. Statistics in Medicine 21, 1539-1558.",
    "Jackson et al. 2013": "Jackson D, White IR, Riley RD (2013). A matrix-based method of moments "
    "for fitting the multivariate random effects model for meta-analysis and meta-regression. "
    "Biometrical Journal 55, 231-245.",
    "Knapp and Hartung 2003": "Knapp G, Hartung J (2003). Improved tests for a random effects "
    "meta-regression with a single covariate. Statistics in Medicine 22, 2693-2710.",
    "Olkin and Siotani 1976": "Olkin I, Siotani M (1976). Asymptotic distribution of functions of "
    "a correlation matrix. In Ikeda S (ed.), Essays in Probability and Statistics, 235-251.",
    "Pustejovsky and Tipton 2018": "Pustejovsky JE, Tipton E (2018). Small-sample methods for "
    "cluster-robust variance estimation and hypothesis testing in fixed effects models. Journal of "
    "Business and Economic Statistics 36, 672-683.",
    "Riley et al. 2008": "Riley RD, Thompson JR, Abrams KR (2008). An alternative model for "
    "bivariate random-effects meta-analysis when the within-study correlations are unknown. "
    "Biostatistics 9, 172-186.",
    "Rubin 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Samsa et al. 2005": "Samsa G, Hu G, Root M (2005). Combining information from multiple data "
    "sources to create multivariable risk models: illustration and preliminary assessment of a new "
    "method. Journal of Biomedicine and Biotechnology 2005, 113-123.",
    "Yoneoka et al. 2015": "Yoneoka D, Henmi M, Sawada N, Inoue M (2015). Synthesis of clinical "
    "prediction models under different sets of covariates with one individual patient data. BMC "
    "Medical Research Methodology 15, 101.",
    "Zhou et al. 2009": "Zhou XH, Hu N, Hu G, Root M (2009). Synthesis analysis of regression "
    "models with a continuous outcome. Statistics in Medicine 28, 1620-1635.",
}
# A full stop inside a quoted name ends no sentence.
_SENTENCE = re.compile(r"(?:(?<!\w)'[^']*'|[^.]|\.(?=\S))+\.")
# The words in which notes state an assumption, as against a conversion or a piece of advice.
_ASSUMES = re.compile(
    r"\b(?:assum|taken|filled in|borrowed|drawn|imputed|dropped|skipped|adjusted for different|"
    r"not positive definite|fixed at zero|Left out|pooled as one|on the log scale of)"
)


def joined(names: Sequence[object]) -> str:
    """Write ``a, b and c``."""
    *most, last = map(str, names)
    return f"{', '.join(most)} and {last}" if most else last


def _assumptions(notes: Iterable[str]) -> Iterator[str]:
    """Take from each note the sentences up to the last that states an assumption."""
    for note in notes:
        sentences = _SENTENCE.findall(note)
        stating = [i for i, sentence in enumerate(sentences) if _ASSUMES.search(sentence)]
        if stating and not isinstance(note, Finding | Routine):
            yield "".join(sentences[: stating[-1] + 1])


def methods_text(sentences: Iterable[str], notes: Iterable[str], converged: bool) -> str:
    """Join what a model says of itself, what it assumed, the version and the references."""
    paragraph = " ".join(
        [
            *sentences,
            *dict.fromkeys(_assumptions(notes)),
            *["The fit did not converge."] * (not converged),
            f"The analysis used sm_synth {VERSION}, an extension of statsmodels for Python.",
        ]
    )
    cited = [text for citation, text in REFERENCES.items() if citation in paragraph]
    return "\n".join([paragraph, "", "References", *cited])
