"""Benchmarks and studies. Run them from the checkout: `python -m experiments.NAME --help`."""
