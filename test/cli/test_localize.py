"""msnav run --map, on real recordings."""

import json

import numpy as np
import pytest
from localizing import ScanSequence, errors_at, hku2_in_hku1, localize, write_pcd
from made_places import map_of, pose_at, yard

from msnav.core.estimates import Reference
from msnav.errors import InputError
from msnav.formats.text.tum import read_trajectory
from msnav.simulation.export import write_drive


@pytest.fixture(scope="module")
def hku2(data):
    return ScanSequence(data, "avia_hku2")


def test_a_walk_is_found_midway_in_the_plain_cloud_of_another(data, hku2, msnav, tmp_path):
    moved = pose_at(-4000, 900, 35, yaw=2.5)
    cloud = write_pcd(tmp_path / "hku1.pcd", moved.apply(ScanSequence(data, "avia_hku1").cloud()))
    config = hku2.settings.model_dump(mode="json", exclude_unset=True)
    write_drive(tmp_path, hku2.measurements(100, 160), Reference(hku2.reference, None), config, None)
    done = msnav("run", tmp_path / "bag", "--map", cloud, "--out", tmp_path / "out")
    assert "warning" not in done.stderr and "localized in the map" in done.stdout
    assert json.loads((tmp_path / "out/metrics.json").read_text())["map"]["localized_share"] > 0.85
    errors = errors_at(hku2_in_hku1(hku2, moved), read_trajectory(tmp_path / "out/fused.tum"))
    assert len(errors) > 50 and np.sqrt(np.square(errors).sum(axis=1).mean()) < 0.10


def test_it_stops_in_the_map_of_another_place_and_with_no_scans(hku2):
    prior = map_of(yard(0))
    with pytest.raises(InputError, match="fit nowhere in the map"):
        localize(prior, hku2.measurements(100, 115), hku2.settings)
    with pytest.raises(InputError, match="needs scans"):
        localize(prior, [], hku2.settings, ["imu"])
