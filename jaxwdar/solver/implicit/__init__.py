"""The implicit derivative: explicit rows, interior-point centring and the KKT solve."""
