"""Raw GPS observations: the orbits, what a receiver measures of them, and the RINEX files."""
