"""The AC correction of the linear model."""
