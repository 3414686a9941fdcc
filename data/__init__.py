"""The built-in feeders and the example study."""
