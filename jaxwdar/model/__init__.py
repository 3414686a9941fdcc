"""The optimisation model as arrays: its inputs, its policy, the adversary and the audit."""
