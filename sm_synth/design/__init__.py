"""All use of patsy: formulas, term names, designs, and the guard on text from files."""
