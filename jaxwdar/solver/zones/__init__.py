"""Zones: electrically alike units share one policy per kW."""
