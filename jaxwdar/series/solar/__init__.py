"""Solar files, as output per installed kW."""
