"""What regulators, switched capacitors and inverters do, as data."""
