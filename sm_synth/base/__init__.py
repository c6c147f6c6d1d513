"""The statsmodels contract, once: model, results, prediction, summary and storage."""
