"""A year in a few representative hours, for a first look and for a head start."""
