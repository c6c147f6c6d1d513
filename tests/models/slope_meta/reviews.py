"""Three public reviews, from the R package metadat 1.2-0, with metafor's escalc and rounded.

antihistamines: four outcomes of D'Agostino et al. (1998), ``dat.dagostino1998``.
bcg: Colditz et al. (1994), ``dat.bcg``.
passive_smoking: Hackshaw (1998), ``dat.hackshaw1998``.

The tests' R calls are of metafor 3.8-1, on these files, with control = list(threshold = 1e-10).
"""

import pandas as pd
from numpy.testing import assert_allclose

from tests.support import DATA

ANTIHISTAMINES = pd.read_csv(DATA / "reviews" / "antihistamines.csv")
BCG = pd.read_csv(DATA / "reviews" / "bcg.csv")
SMOKING = pd.read_csv(DATA / "reviews" / "passive_smoking.csv")


def close(ours, theirs):
    assert_allclose(ours, theirs, rtol=0, atol=1e-5)
