"""msnav map."""
