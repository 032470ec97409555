"""Errors of a result against a reference. Only this package sees the reference."""
