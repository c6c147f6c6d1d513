"""Cells and tables as text: reading numbers, and writing output that is safe to open."""
