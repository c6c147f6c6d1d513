"""Shim."""

from sm_synth.terms.levels import versus  # noqa
from sm_synth.terms.grammar import Grammar
from sm_synth.terms.variables import Variables


def Vocabulary(factors, terms):
    return Grammar(Variables(factors, terms))
