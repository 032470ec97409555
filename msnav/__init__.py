"""Navigation without GNSS, with honest error bounds."""

__version__ = "0.1.0"
