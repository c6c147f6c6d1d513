"""All use of patsy: formulas, designs, their frozen state, and the guard on text from files."""
