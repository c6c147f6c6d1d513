"""pool_many."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import pandas as pd

from sm_synth.base.progress import with_progress
from sm_synth.base.workers import check_jobs, on_workers
from sm_synth.errors import choice, flag
from sm_synth.models.pool_many.estimate import pool_chunk
from sm_synth.models.pool_many.results import result_table
from sm_synth.readers.outcomes.table import Outcomes

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def pool_many(
    data: Table | Mapping[Any, Table],
    *,
    by: str | Sequence[str],
    method: str = "reml",
    structure: str = "unstructured",
    n_jobs: int | None = 1,
    progress: bool | None = None,
    columns: Mapping[Any, Any] | None = None,
    alleles: Sequence[str] | Mapping[Any, Sequence[str]] | Literal[False] | None = None,
) -> pd.DataFrame:
    """Pool the same small regression across studies, separately for each of many outcomes.

    Each outcome gets the fit of ``SlopeMeta(its_rows).fit(method, structure=structure)``, but
    thousands are computed at once.

    Parameters
    ----------
    data : DataFrame, path, or dict of those by study
        A row for each outcome, study and term, in any order: the `by` columns, ``study``,
        ``term``, ``coef``, and ``se``, ``var`` or ``cov[<term>]`` columns. Ratios, intervals,
        ``t``, ``z`` and ``p`` serve too. ``term`` may be left out if there is one. An outcome
        may lack any study or term. A path is of text, which may be gzipped, or of Parquet. In a
        dict, each study's table has its own headers, such as those of limma, DESeq2, PLINK,
        regenie, SAIGE, METAL or GWAS-SSF.
    by : str or list of str
        The column, or columns, that tell outcomes apart, such as ``"gene"``. In a dict, a table
        may have its program's header for them instead, such as ``ID`` for ``SNP``.
    method : {"reml", "ml", "mm", "fixed"}
        Restricted or full maximum likelihood, the method of moments, or fixed effects.
    structure : {"unstructured", "diagonal"}
        Of the between-study covariance.
    n_jobs : int
        Chunks to fit at once through joblib; -1 uses every core, or every worker of the backend
        that ``joblib.parallel_config`` sets.
    progress : bool, optional
        Whether to show a progress bar, which needs tqdm. By default a long run does.
    columns : dict, optional
        Renames headers as in `read_studies`, in each table that has them; or a dict of such
        dicts by study.
    alleles : pair of str, or False, optional
        The headers of the effect allele and of the other, where they are not known; or a dict of
        such pairs by study. False says that every study's effects are for one allele already.

    Returns
    -------
    DataFrame
        Indexed by `by` and ``term``. ``coef``, ``se``, ``z``, ``pvalue``, ``tau2``, ``i2`` (from 0
        to 1) and ``k_studies`` are the term's. ``qe``, ``qe_df`` and ``qe_pvalue`` test all of an
        outcome's terms together. ``note`` says what was assumed. An outcome that cannot be fitted
        has NaN, counts of 0, ``converged`` false, and the reason as its ``note``. With alleles,
        ``effect_allele`` is the one that ``coef`` is for, ``other_allele`` the other, and
        ``k_mismatched`` counts the studies left out for theirs. ``attrs["notes"]`` says how the
        tables were read.

    Notes
    -----
    What each column holds is decided on a sample of up to 2,000 rows, and then applied to all.

    - A variant's header may be ``SNP``, ``ID``, ``rsid``, ``MarkerID``, ``MarkerName`` or
      ``variant_id``, and a gene's ``gene_id``, ``symbol`` or R's row names. Rows with no name, such
      as ``.``, are left out.
    - Chromosomes ``23``, ``X`` and ``chrX`` are one. So are a gene's versions, such as
      ``ENSG00000130203.9`` and ``.10``, unless one study has both.
    - Rows with regenie's ``TEST_FAIL`` or PLINK 2's ``ERRCODE`` are left out. PLINK's ``ADD``
      beside ``ADDxAGE`` is the effect at age 0, and gets a warning.
    - Where the standard error must come from a test, a row of exactly no effect gives none, and is
      left out. A p of 0 gives none either, and its outcome gets NaN.

    Effects are turned to the pair of alleles that most studies have, as the first of them writes
    it.

    - The effect allele is ``effect_allele``, ``EA`` or ``A1``, regenie's ``ALLELE1``, METAL's
      ``Allele1`` or SAIGE's ``Allele2``. ``hm_beta`` goes with ``hm_effect_allele``.
    - By position, a deletion among insertions is left out, as ``REF`` tells them apart. Any other
      indel that is turned gets a note.
    - If one study has both A/G and A/C under a name, each pair has its own row of the result. Where
      ``ALT`` lists several alleles, PLINK 2's ``OMITTED`` is needed.
    - If no study gives both alleles, A beside G is turned, and A beside T is left out.
    - With several terms, it is not known which belong to the variant, so an outcome that would need
      turning is not fitted.

    Some outcomes are fitted one by one, at the speed of `SlopeMeta`: those with over 8 terms that
    vary together, with two terms that no study has together, or with signs of several maxima.

    Examples
    --------
    >>> import pandas as pd
    >>> import sm_synth as sy
    >>> table = pd.DataFrame(
    ...     {"gene": list("aabb"), "study": [1, 2, 1, 2], "coef": [0.1, 0.3, 1.0, 2.0], "se": 0.2}
    ... )
    >>> sy.pool_many(table, by="gene")["tau2"].round(2).tolist()
    [0.0, 0.46]
    """
    method = choice("method", method, ("reml", "ml", "mm", "fixed"))
    structure = choice("structure", structure, ("unstructured", "diagonal"))
    check_jobs(n_jobs)
    progress = None if progress is None else flag("progress", progress)
    table = Outcomes(data, by, columns, alleles, threaded=n_jobs not in (1, None))
    fit = partial(pool_chunk, method=method, structure=structure)
    # A chunk is used once, so a file that workers could share would only slow it.
    running = on_workers(fit, table, n_jobs, max_nbytes=None)
    return result_table(table, with_progress(running, len(table), "Pooling", progress))
