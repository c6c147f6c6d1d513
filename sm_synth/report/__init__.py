"""Summaries and figures, from plain labelled data. matplotlib is imported only to draw."""
