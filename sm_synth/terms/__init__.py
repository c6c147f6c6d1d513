"""What a label means: spellings, levels, reference levels and near misses.

This is the only place that compares two labels.
"""
