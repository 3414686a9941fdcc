"""pandapower networks, translated to OpenDSS circuits."""
