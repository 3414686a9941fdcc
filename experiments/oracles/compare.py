"""The two rows of "What solved means" that need the exact optimum."""

from experiments.oracles.explicit import capacity_span, exact

ENERGY, CAPACITY = 1e-3, 3e-3
TIE = 1e-7  # policies this close to the best energy are all optimal


def misses(solution, problem, params):
    """How a solution falls short of the explicit program's; empty if it does not."""
    best = exact(problem, params)
    if solution.status != best.status:
        return [f"{solution.status}, but the exact program is {best.status}"]
    if best.status != "solved":
        return []
    found = [] if solution.audit.passed else ["the audit failed"]
    energy, capacity = float(solution.energy), float(solution.total_capacity)
    if not abs(energy - best.energy) <= ENERGY * abs(best.energy):
        found.append(f"energy {energy:.7g} against {best.energy:.7g}")
    if not abs(capacity - best.total_capacity) <= CAPACITY * best.total_capacity:
        low, high = capacity_span(problem, params, best.energy - TIE * abs(best.energy))
        if not low * (1 - CAPACITY) <= capacity <= high * (1 + CAPACITY):
            found.append(f"capacity {capacity:.7g} against {low:.7g} to {high:.7g}")
    return found
