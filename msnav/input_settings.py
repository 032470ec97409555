"""Settings that say how to read the input."""

from msnav.schema import Section


class InputSettings(Section):
    """Topics, units, axes and time conventions of the recording or of the live sensors."""
