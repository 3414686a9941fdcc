"""Meter files, as hourly kW."""
