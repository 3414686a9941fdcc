"""The tests' short name for `experiments.oracles`."""

from experiments.oracles import __path__  # noqa: F401
