"""Bad input for which there is a likely setting, which `msnav inspect` tries and writes down."""

from __future__ import annotations

from typing import Any

from msnav.errors import InputError


class SettingNeeded(InputError):
    """``value`` is a guess for the setting ``key``; None where only the user can know."""

    def __init__(self, message: str, key: str, value: Any = None) -> None:
        super().__init__(message)
        self.key, self.value = key, value
