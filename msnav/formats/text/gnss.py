"""A file of GNSS fixes in any of its formats, told apart by what it holds."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.text import gnss_table, gpx, nmea, pos
from msnav.formats.text.fixes import GnssLog
from msnav.formats.text.series import opens
from msnav.formats.text.table import Table
from msnav.settings import Settings


def _table(path: Path) -> Table | None:
    with suppress(InputError):
        return Table(path, "an RTKLIB solution")
    return None


def is_gnss(path: Path) -> bool:
    if gpx.is_gpx(path) or nmea.is_nmea(path) or opens(path, gnss_table.names_a_place):
        return True
    table = _table(path)
    return table is not None and any(
        word in line for line in table.preamble for word in ("x-ecef", "baseline")
    )


def is_bare_gnss(path: Path) -> bool:
    table = _table(path)
    return table is not None and not table.preamble and bool(gnss_table.bare_names(table))


def read_log(path: Path, settings: Settings, drops: DropLog, near: int | None) -> GnssLog:
    """``near`` is a stamp of the recording, which dates a file that has no date or a rolled-over one."""
    by_hand, sigma_m = settings.input.columns.gnss, settings.gnss.sigma_m
    if gpx.is_gpx(path):
        log = gpx.read_gpx(path, drops, near, sigma_m)
    elif nmea.is_nmea(path):
        log = GnssLog(nmea.read_nmea(path, drops, near))
    elif not by_hand and (table := _table(path)) and pos.is_pos(table):
        log = GnssLog(pos.read_pos(table, drops, near))
    else:
        log = gnss_table.read_gnss_table(path, drops, near, by_hand, sigma_m)
    if not log.epochs:
        raise InputError(f"{path} holds no usable fix. Check the receiver's antenna, and the file's columns.")
    return log
