"""The time-decomposed ADMM and its derivative. It knows nothing of feeders or their files."""
