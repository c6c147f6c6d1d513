"""Arrays in, arrays out: no pandas, patsy or labels."""
