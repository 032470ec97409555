"""Find rail fasteners in pictures of the track bed."""
