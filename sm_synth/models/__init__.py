"""One module or package for each method: labels in, numerics, labelled results out."""
