"""The constant parts of the model, in NumPy."""

import numpy as np


def network_rows(problem, params):
    """`(constant, by_p, by_q, by_load)` of the upper, lower and further limits."""
    slopes = (problem.du_dp, problem.du_dq, problem.du_dload)
    parts = [
        (problem.u0 - params.v_max**2, *slopes),
        (params.v_min**2 - problem.u0, *(-slope for slope in slopes)),
    ]
    if problem.z0 is not None:
        parts.append((problem.z0, problem.dz_dp, problem.dz_dq, problem.dz_dload))
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def polygon(inscribed):
    """`(cos, sin, reach)` of all 16 facets of (10)."""
    angles = np.arange(16) * np.pi / 8 + (np.pi / 16 if inscribed else np.pi / 4)
    return np.cos(angles), np.sin(angles), np.cos(np.pi / 16) if inscribed else 1.0


def ownership(problem):
    """Units × loads: 1 where the load is the unit's own."""
    return (problem.unit_load[:, None] == np.arange(problem.n_loads)[None]).astype(float)
