"""Procedural scenes along a road or indoors, and the movers in them."""
