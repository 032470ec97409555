"""The exceptions for everything that the user, not the program, has to put right."""


class InputError(Exception):
    """Bad input. The message names the file or topic, the cause and the remedy."""


class SettingNeeded(InputError):
    """Bad input that a setting would mend. ``msnav inspect`` tries that setting and writes it down.

    ``value`` is a guess for the setting ``key``, or None where only the user can know.
    """

    def __init__(self, message: str, key: str, value: object = None) -> None:
        super().__init__(message)
        self.key, self.value = key, value


def quoted(value: object, width: int = 60) -> str:
    """A value from the user's data, made short and safe for a message."""
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "...")
