"""Mileage along a railway, from its evenly spaced fasteners."""
