"""What the papers printed: regressions and summary statistics, and the reading of them."""
