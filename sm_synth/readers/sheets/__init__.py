"""From bytes to a grid of cells: text files, workbooks, and the limits on their size."""
