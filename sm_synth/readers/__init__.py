"""A module for each kind of table, from a file or a DataFrame to evidence."""
