"""The two rows of "What solved means" that need the exact optimum."""

from experiments.oracles.explicit import best_energy_at, exact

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
        near = best_energy_at(problem, params, capacity / (1 + CAPACITY), capacity / (1 - CAPACITY))
        if not near >= best.energy - TIE * abs(best.energy):
            found.append(f"capacity {capacity:.7g} against {best.total_capacity:.7g}")
    return found
