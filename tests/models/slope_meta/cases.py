"""Nested fits and KH, for the generic suite."""

import sm_synth as sy
from tests.base.cases import Case, pupils, schools


def nested(**options):
    def fit():
        table = sy.datasets.load("hsb_schools")
        number = table.study.factorize()[0]
        table = table.assign(model=number % 2, study=number // 2, district=number // 12)
        formula = "math ~ ses + minority"
        model = sy.SlopeMeta.from_formula(formula, table, moderators="~ sector", groups="district")
        return model.fit(**options)

    return fit


CASES = {
    "SlopeMeta KH": Case(schools(cov_type="KH"), pupils, ("study",)),
    "SlopeMeta nested": Case(nested(structure="diagonal"), pupils, ("study",)),
}
