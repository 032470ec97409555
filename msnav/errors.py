"""The exception for everything that the user, not the program, has to put right."""


class InputError(Exception):
    """Bad input. The message names the file or topic, the cause and the remedy."""
