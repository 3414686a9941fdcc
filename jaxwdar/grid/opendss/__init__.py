"""OpenDSS circuits: vetting their files, running them in the engine, and writing them."""
