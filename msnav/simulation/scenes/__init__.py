"""Procedural scenes along a road, and the traffic in them."""
