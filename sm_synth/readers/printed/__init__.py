"""From cells and headers to numbers: ratios, intervals and units as papers print them."""
