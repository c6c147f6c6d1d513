"""The variance components that part what a study printed from what the truth implies."""
