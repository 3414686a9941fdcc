"""Interior-point work on an ADMM solution: its derivative, and the least reactive power."""
