"""A study from its inputs to its results folder."""
