import pandas as pd

import sm_synth as sy
import sm_synth.formula.api as syf
from tests.base.cases import Case


def categories():
    table = sy.datasets.load("nhanes_bmi_categories")
    return table.assign(wave=table.study.str[-1].astype(int) % 2)


def new_doses():
    columns = {"dose": [24.0, 31.5, 40.0, 28.0], "wave": [0, 1, 1, 0], "risk": [1.2, 2.0, 4.5, 1.4]}
    return pd.DataFrame(columns, index=list("wxyz"))


def curve(formula, moderators, covariance="greenland", **options):
    def fit():
        model = syf.dose_response(
            formula, categories(), moderators=moderators, covariance=covariance
        )
        return model.fit(**options)

    return fit


CASES = {
    "DoseResponse reml, CR2": Case(
        curve("risk ~ dose + I(dose**2)", {"dose": "~ wave"}, cov_type="CR2"), new_doses, ("study",)
    ),
    "DoseResponse fixed, spline": Case(
        curve("risk ~ cr(dose, df=3)", "~ wave", "hamling", method="fixed"), new_doses
    ),
}
