"""How often each row of sensitivity() covers the truth, at 20 studies with none left unpublished.

The effect is 0.3, its standard deviation between studies 0.2, and the errors run from 0.1 to 0.5.
"""

import numpy as np
import pandas as pd
from common import finish

import sm_synth as sy

STUDIES, RUNS, EFFECT = 20, 600, 0.3


def covers(rng):
    se = rng.uniform(0.1, 0.5, STUDIES)
    columns = {"coef": rng.normal(EFFECT, np.hypot(se, 0.2)), "se": se}
    model = sy.SlopeMeta(pd.DataFrame({"study": range(STUDIES), "term": "x", **columns}))
    table = model.fit(cov_type="KH").sensitivity().dropna()
    return 100.0 * ((table.ci_lower < EFFECT) & (table.ci_upper > EFFECT))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    rates = pd.DataFrame([covers(rng) for _ in range(RUNS)]).mean()
    print(rates.round(1).to_string())
    finish({"the main fit covers at least 92%": rates["main"] >= 92})
