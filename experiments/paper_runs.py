"""The solves behind the paper's figures and tables, in the order in which they are made."""

import math
from typing import NamedTuple

from jaxwdar import Params

BETAS = (0.01, 0.05, 0.1)
EPSILONS = (0.001, 0.01, 0.1)
VARIANTS = {"joint": {"master": "joint"}, "euclidean": {"norm": "l2"}}


class Run(NamedTuple):
    model: str  # an approach, or one of the `VARIANTS` of wdar
    epsilon: float = 0.01
    beta: float = 0.1

    @property
    def name(self) -> str:
        return f"{self.model} epsilon={self.epsilon} beta={self.beta}"

    @property
    def params(self) -> Params:
        form = VARIANTS.get(self.model, {"approach": self.model})
        return Params(epsilon=self.epsilon, beta=self.beta, **form)

    def distance(self, other: "Run") -> float:
        """The adversary moves the tail by `ε / β`, so runs with a like ratio have like answers."""
        return abs(math.log(self.epsilon / self.beta * other.beta / other.epsilon))


def by_beta(model: str) -> list[Run]:
    return [Run(model, beta=beta) for beta in BETAS]


def by_epsilon(model: str) -> list[Run]:
    return [Run(model, epsilon=epsilon) for epsilon in EPSILONS]


def whole_grid(model: str) -> list[Run]:
    return [Run(model, epsilon, beta) for epsilon in EPSILONS for beta in BETAS]


def cross(model: str) -> list[Run]:
    """Both series, outward from the run that they share."""
    return sorted(dict.fromkeys(by_beta(model) + by_epsilon(model)), key=Run(model).distance)


# `robust` does not depend on β, and on ε only through the objective's ε·G.
RUNS = {
    "ieee37": [
        *sorted(
            whole_grid("wdar"), key=lambda run: (run != Run("wdar"), Run("wdar").distance(run))
        ),
        Run("robust"),
        *cross("static"),
        *cross("passive"),
        Run("joint"),
        Run("euclidean"),
    ],
    "european-lv": [Run(model) for model in ("wdar", "robust", "static", "passive")],
}
