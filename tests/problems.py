"""The tests' short name for `experiments.problems`."""

from experiments.problems import random_problem, with_awkward_parts, with_every_option

__all__ = ["random_problem", "with_awkward_parts", "with_every_option"]
