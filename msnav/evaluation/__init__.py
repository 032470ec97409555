"""Metrics and reports. The only code that sees reference data."""
