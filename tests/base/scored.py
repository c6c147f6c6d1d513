"""Bundled rows under fixed equations, for which peers gave the expected measures."""

import numpy as np
from scipy import special

import sm_synth as sy
from tests.models.cox_gnls.cases import patients


def risks():
    """Return outcomes ``y`` and risks ``risk``, many of them tied."""
    rows = sy.datasets.load("nhanes").query("part == 1")
    risk = special.expit(-6.5 + 0.05 * rows.age + 0.07 * rows.bmi.round())
    return rows.diabetes.to_numpy(float), risk.to_numpy().round(6)


def censored():
    """Return tied ``years``, ``event``, a ``score``, and a ``risk`` by five years."""
    rows = patients(5)
    score = (0.01 * rows.age + 0.1 * rows.nodes).to_numpy().round(6)
    years = np.ceil(4 * rows.years.to_numpy()) / 4
    return years, rows.event.to_numpy(float), score, -np.expm1(-0.25 * np.exp(score))
