"""The record that the smoother reads: order, copies, memory, and a disk that is full."""

import copy
import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np

from msnav.fusion.filter.adjoint import Adjoint
from msnav.fusion.filter.record import ForwardRecord


def fill(record, numbers, size=10):
    for number in numbers:
        record.note(number % 2, np.full(size, number))
        if number % 3 == 2:
            record.turn_page()
    return record


def notes(record):
    return [(kind, int(values.mean())) for kind, values in Adjoint(1, 1).rewind(record)][::-1]


def expected(numbers):
    return [(number % 2, number) for number in numbers]


def test_a_copy_shares_the_past_and_has_its_own_future():
    record = fill(ForwardRecord(keep=True), range(10), size=3000)
    twin = fill(copy.deepcopy(record), range(100, 108))
    assert notes(fill(record, range(10, 20))) == expected(range(20))
    assert notes(twin) == expected([*range(10), *range(100, 108)])


def test_a_record_that_is_not_kept_holds_only_its_open_page():
    assert notes(fill(ForwardRecord(keep=False), range(11))) == expected((9, 10))


def test_kept_pages_do_not_stay_in_memory():
    tracemalloc.start()
    record = fill(ForwardRecord(keep=True), range(300), size=10_000)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 0.05 * 300 * 10_000 * 8
    assert notes(record) == expected(range(300))


def test_nothing_is_lost_without_a_temporary_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert notes(fill(ForwardRecord(keep=True), range(20))) == expected(range(20))
    assert caplog.text.count("stays in memory") == 1


def test_nothing_is_lost_when_the_temporary_file_stops_growing():
    script = """if True:
        import resource
        from msnav.fusion.filter.record import ForwardRecord
        record = ForwardRecord(keep=True)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        for number in range(6):
            record.note(0, [number] * 1000)
            record.turn_page()
        print(*(int(page[:1000].sum()) for page in record.pages() if len(page)))"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["5000", "4000", "3000", "2000", "1000", "0"]
    assert "stays in memory" in done.stderr
