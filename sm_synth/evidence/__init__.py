"""What is known, in memory: Study, Studies and Moments, and the one builder behind them."""
