"""Many solves of one case: sweeps and tuning."""
