"""The works that a paragraph of methods may cite."""

from __future__ import annotations

import enum


class Work(enum.Enum):
    """A published work: the words that cite it, and its entry in a list of references."""

    BAGOS_2015 = (
        "Bagos and Adam 2015",
        "Bagos PG, Adam M (2015). On the covariance of regression coefficients. Open Journal of "
        "Statistics 5, 680-701.",
    )
    BECKER_2007 = (
        "Becker and Wu 2007",
        "Becker BJ, Wu MJ (2007). The synthesis of regression slopes in meta-analysis. "
        "Statistical Science 22, 414-429.",
    )
    CORDEIRO_1991 = (
        "Cordeiro and McCullagh 1991",
        "Cordeiro GM, McCullagh P (1991). Bias correction in generalized linear models. Journal "
        "of the Royal Statistical Society, Series B 53, 629-643.",
    )
    CRIPPA_2019 = (
        "Crippa et al. 2019",
        "Crippa A, Discacciati A, Bottai M, Spiegelman D, Orsini N (2019). One-stage "
        "dose-response meta-analysis for aggregated data. Statistical Methods in Medical Research "
        "28, 1579-1596.",
    )
    DELONG_1988 = (
        "DeLong et al. 1988",
        "DeLong ER, DeLong DM, Clarke-Pearson DL (1988). Comparing the areas under two or more "
        "correlated receiver operating characteristic curves: a nonparametric approach. "
        "Biometrics 44, 837-845.",
    )
    DOMINICI_1997 = (
        "Dominici et al. 1997",
        "Dominici F, Parmigiani G, Reckhow KH, Wolpert RL (1997). Combining information from "
        "related regressions. Journal of Agricultural, Biological, and Environmental Statistics "
        "2, 313-332.",
    )
    DUVAL_2000 = (
        "Duval and Tweedie 2000",
        "Duval S, Tweedie R (2000). Trim and fill: a simple funnel-plot-based method of testing"
        " and adjusting for publication bias in meta-analysis. Biometrics 56, 455-463.",
    )
    GREENLAND_1992 = (
        "Greenland and Longnecker 1992",
        "Greenland S, Longnecker MP (1992). Methods for trend estimation from summarized "
        "dose-response data, with applications to meta-analysis. American Journal of Epidemiology "
        "135, 1301-1309.",
    )
    HAMLING_2008 = (
        "Hamling et al. 2008",
        "Hamling J, Lee P, Weitkunat R, Ambuhl M (2008). Facilitating meta-analyses by deriving "
        "relative effect and precision estimates for alternative comparisons from a set of "
        "estimates presented by exposure level or disease category. Statistics in Medicine 27, "
        "954-970.",
    )
    HIGGINS_2002 = (
        "Higgins and Thompson 2002",
        "Higgins JPT, Thompson SG (2002). Quantifying heterogeneity in a meta-analysis. "
        "Statistics in Medicine 21, 1539-1558.",
    )
    HIGGINS_2009 = (
        "Higgins et al. 2009",
        "Higgins JPT, Thompson SG, Spiegelhalter DJ (2009). A re-evaluation of random-effects "
        "meta-analysis. Journal of the Royal Statistical Society, Series A 172, 137-159.",
    )
    JACKSON_2011 = (
        "Jackson et al. 2011",
        "Jackson D, Riley R, White IR (2011). Multivariate meta-analysis: potential and promise. "
        "Statistics in Medicine 30, 2481-2498.",
    )
    JACKSON_2013 = (
        "Jackson et al. 2013",
        "Jackson D, White IR, Riley RD (2013). A matrix-based method of moments for fitting the "
        "multivariate random effects model for meta-analysis and meta-regression. Biometrical "
        "Journal 55, 231-245.",
    )
    KNAPP_2003 = (
        "Knapp and Hartung 2003",
        "Knapp G, Hartung J (2003). Improved tests for a random effects meta-regression with a "
        "single covariate. Statistics in Medicine 22, 2693-2710.",
    )
    OLKIN_1976 = (
        "Olkin and Siotani 1976",
        "Olkin I, Siotani M (1976). Asymptotic distribution of functions of a correlation matrix. "
        "In Ikeda S (ed.), Essays in Probability and Statistics, 235-251.",
    )
    PUSTEJOVSKY_2018 = (
        "Pustejovsky and Tipton 2018",
        "Pustejovsky JE, Tipton E (2018). Small-sample methods for cluster-robust variance "
        "estimation and hypothesis testing in fixed effects models. Journal of Business and "
        "Economic Statistics 36, 672-683.",
    )
    RILEY_2008 = (
        "Riley et al. 2008",
        "Riley RD, Thompson JR, Abrams KR (2008). An alternative model for bivariate "
        "random-effects meta-analysis when the within-study correlations are unknown. "
        "Biostatistics 9, 172-186.",
    )
    RUBIN_1987 = (
        "Rubin 1987",
        "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    )
    SAMSA_2005 = (
        "Samsa et al. 2005",
        "Samsa G, Hu G, Root M (2005). Combining information from multiple data sources to create "
        "multivariable risk models: illustration and preliminary assessment of a new method. "
        "Journal of Biomedicine and Biotechnology 2005, 113-123.",
    )
    SERA_2019 = (
        "Sera et al. 2019",
        "Sera F, Armstrong B, Blangiardo M, Gasparrini A (2019). An extended mixed-effects "
        "framework for meta-analysis. Statistics in Medicine 38, 5429-5444.",
    )
    STANLEY_2014 = (
        "Stanley and Doucouliagos 2014",
        "Stanley TD, Doucouliagos H (2014). Meta-regression approximations to reduce "
        "publication selection bias. Research Synthesis Methods 5, 60-78.",
    )
    VEVEA_1995 = (
        "Vevea and Hedges 1995",
        "Vevea JL, Hedges LV (1995). A general linear model for estimating effect size in the "
        "presence of publication bias. Psychometrika 60, 419-435.",
    )
    VICKERS_2006 = (
        "Vickers and Elkin 2006",
        "Vickers AJ, Elkin EB (2006). Decision curve analysis: a novel method for evaluating "
        "prediction models. Medical Decision Making 26, 565-574.",
    )
    VIECHTBAUER_2005 = (
        "Viechtbauer 2005",
        "Viechtbauer W (2005). Bias and efficiency of meta-analytic variance estimators in the "
        "random-effects model. Journal of Educational and Behavioral Statistics 30, 261-293.",
    )
    YONEOKA_2015 = (
        "Yoneoka et al. 2015",
        "Yoneoka D, Henmi M, Sawada N, Inoue M (2015). Synthesis of clinical prediction models "
        "under different sets of covariates with one individual patient data. BMC Medical "
        "Research Methodology 15, 101.",
    )
    ZHOU_2009 = (
        "Zhou et al. 2009",
        "Zhou XH, Hu N, Hu G, Root M (2009). Synthesis analysis of regression models with a "
        "continuous outcome. Statistics in Medicine 28, 1620-1635.",
    )

    def __init__(self, citation: str, reference: str) -> None:
        self.citation = citation
        self.reference = reference
