"""The aiding sensors and constraints, with their measurement models."""
