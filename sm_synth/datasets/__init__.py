"""Bundled tables: published coefficients, summary statistics and rows of data."""

from __future__ import annotations

import textwrap
from importlib import resources

import pandas as pd

from sm_synth.errors import choice

__all__ = ["describe", "load", "names"]

_NHANES_FITS = "Fitted to the nhanes table (NCHS, public domain). These are not published studies."

# Each table: what it holds, and whose it is.
_TABLES = {
    "assink_recidivism": (
        "100 standardised mean differences in recidivism from 17 studies, by kind of offence.",
        "Assink and Wibbelink (2016), as in the R package metadat.",
    ),
    "berkey_periodontal": (
        "Five trials of periodontal treatment with two outcomes each, probing depth (PD) and "
        "attachment level (AL), and their covariances.",
        "Berkey et al. (1998), as in the R package metadat.",
    ),
    "breast_cancer": (
        "Recurrence-free survival of 2,982 Rotterdam patients, and of 686 in a German trial that "
        "took node-positive patients only.",
        "Royston and Altman (2013), as in the R package survival.",
    ),
    "craft_correlations": (
        "Ten correlation matrices of cognitive anxiety, somatic anxiety, self-confidence and "
        "sport performance. Two have gaps.",
        "Craft et al. (2003), as in the R package metadat.",
    ),
    "diabetes_papers": (
        "Six models of diabetes from five papers, in their own terms, cut-offs and outcomes. Three "
        "papers give an equation with no standard errors.",
        "The papers in its source column. Transcribed by a model from abstracts, table pages and "
        "second-hand equations, and not checked against the full papers.",
    ),
    "hsb_schools": (
        "A regression of mathematics score on socioeconomic status and minority status in each "
        "of 156 schools, with covariances. Twenty schools have no minority term, and schools "
        "with minority pupils only are left out.",
        "Fitted to High School and Beyond 1982 (Raudenbush and Bryk 2002), as in the R package "
        "mlmRev.",
    ),
    "jphc_stroke": (
        "Logistic models of stroke in ten cohorts with different covariates, rounded as printed. "
        "The bmi cell of area 10 is illegible and left out. To judge by the standard errors, the "
        "paper may have swapped the labels bmi and postprandial.",
        "Yoneoka et al. (2015), Table 2.",
    ),
    "nels_three_schools": (
        "Regressions of science score on mathematics and reading in the three of 13 schools "
        "whose covariances are printed.",
        "Becker and Wu (2007), Tables 1 and 2.",
    ),
    "nhanes": (
        "4,504 adults with complete records, unweighted. smoker marks 100 cigarettes in life, "
        "diabetes an HbA1c of 6.5 or more, and part a random split in seven.",
        "US NHANES 2017-2018 (NCHS, public domain), through the Python package nhanes.",
    ),
    "nhanes_bmi_categories": (
        "Odds ratios of diabetes by category of BMI in each part of nhanes, each with its own "
        "cut-offs.",
        _NHANES_FITS,
    ),
    "nhanes_logit_models": (
        "Six logistic models of diabetes, each fitted to one part of nhanes with its own "
        "covariates and coding.",
        _NHANES_FITS,
    ),
    "nhanes_simple_regressions": (
        "sbp on one predictor in each of parts 1 to 4 of nhanes, and every pair of predictors "
        "in part 0.",
        _NHANES_FITS,
    ),
    "pima_moments": (
        "The size, means, standard deviations and correlations of a sample of 768 Pima women.",
        "Computed from Smith et al. (1988), as in the R package mlbench.",
    ),
    "pima_subsets": (
        "Five slopes for plasma glucose, with standard errors, in ten subsets of the Pima women.",
        "Bagos and Adam (2015), Table 1.",
    ),
    "pima_working_corr": (
        "A rough correlation matrix of the five predictors in pima_subsets.",
        "Bagos and Adam (2015), section 3.",
    ),
    "school_calendars": (
        "56 effects of a modified school calendar on achievement, in 11 districts.",
        "Konstantopoulos (2011), as in the R package metadat.",
    ),
}


def names() -> list[str]:
    """List the bundled tables.

    Returns
    -------
    list of str
    """
    return list(_TABLES)


def load(name: str) -> pd.DataFrame:
    """Return a bundled table.

    Parameters
    ----------
    name : str
        One of `names`, such as ``"hsb_schools"``.

    Returns
    -------
    DataFrame
        A new copy at each call.
    """
    with (resources.files(__name__) / f"{choice('name', name, _TABLES)}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """Say what a bundled table holds, its columns, and whom to credit.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
    """
    content, credit = _TABLES[choice("name", name, _TABLES)]
    columns = ", ".join(load(name).columns)
    paragraphs = (f"{name}: {content}", f"Columns: {columns}", f"Credit: {credit}")
    return "\n\n".join(textwrap.fill(text, 88, break_on_hyphens=False) for text in paragraphs)
