import csv
import json

import numpy as np
import pytest
from made_runs import FRAME, circle, history, shifted
from pytest import approx
from scipy.spatial.transform import Rotation

from msnav.errors import InputError
from msnav.formats import results
from msnav.formats.text.geojson import write_geojson
from msnav.formats.text.tum import write_trajectory
from msnav.results.folder import result_folder


def test_the_table_is_level_at_the_vehicle_and_not_at_the_origin(tmp_path):
    far = history(shifted(circle(1), [63_900.0, 0, 0]))  # 0.01 rad of the Earth to the east
    results.write_states(tmp_path / "fused.csv", results.LevelStates.of(far, FRAME))
    with (tmp_path / "fused.csv").open() as file:
        row = next(csv.DictReader(file))
    assert row["time_unix_s"] == "1700000000.123456789"
    expected = {
        "height_m": 115 + 319.5,
        "longitude_deg": 8.4 + np.degrees(0.01) / np.cos(FRAME.latitude),
        "pitch_deg": -np.degrees(0.01),
        "velocity_up_m_s": 0.1,
        "accel_bias_y_m_s2": -0.02,
        "sigma_east_m": 0.5,
        "sigma_yaw_deg": np.degrees(0.004),
        "map_x_m": 63_900,
    }
    assert {name: float(row[name]) for name in expected} == approx(expected, rel=2e-3)


def test_sigmas_of_roll_pitch_and_yaw_match_a_numerical_jacobian():
    attitude = Rotation.from_euler("xyz", [0.3, -0.8, 2.0])
    root = np.random.default_rng(0).normal(0, 1e-6, (3, 3))
    moved = (Rotation.from_rotvec(root) * attitude).as_euler("xyz") - attitude.as_euler("xyz")
    sigmas = results.rpy_sigmas(attitude.as_matrix()[None], (root.T @ root)[None])
    assert sigmas[0] == approx(np.linalg.norm(moved, axis=0), rel=1e-4)


def test_a_folder_reads_as_its_best_trajectory_and_its_origin(tmp_path):
    for name, height in (("fused", 1), ("smoothed", 2), ("ins", 3)):
        write_trajectory(tmp_path / f"{name}.tum", shifted(circle(1), [0, 0, height]))
    (tmp_path / "metrics.json").write_text(
        json.dumps({"format_version": 1, "origin": results.origin_of(FRAME)})
    )
    result = results.read_result(tmp_path)
    assert [result.trajectory(name).positions[0, 2] for name in (None, "fused")] == [2, 1]
    assert result.frame.ecef_from_local.translation == approx(FRAME.ecef_from_local.translation, abs=1e-6)


def test_a_track_that_the_manifest_does_not_list_is_not_the_runs(tmp_path, caplog):
    with result_folder(tmp_path, (), False) as folder:
        folder.write_tracks({"fused": circle(1)})
        folder.write_metrics({"origin": None})
    write_trajectory(tmp_path / "smoothed.tum", shifted(circle(1), [0, 0, 5]))
    assert results.read_result(tmp_path).names == ("fused",)
    assert "smoothed.tum is not from this run" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "not a result folder"),
        ('{"format_version": 2}', "Update msnav"),
        ('{"format_version": 1, "ori', "not as msnav wrote it"),
        ("[]", "not as msnav wrote it"),
        (
            '{"format_version": 1, "origin": {"latitude_deg": NaN, "longitude_deg": 0, "height_m": 0}}',
            "Earth",
        ),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, text, message):
    write_trajectory(tmp_path / "fused.tum", circle(1))
    if text:
        (tmp_path / "metrics.json").write_text(text)
    with pytest.raises(InputError, match=message):
        results.read_result(tmp_path)


def test_geojson_is_cut_at_the_antimeridian(tmp_path):
    longitudes = np.radians([179.8, 179.9, -179.9])
    write_geojson(tmp_path / "a.geojson", np.c_[np.zeros(3), longitudes, np.zeros(3)], {})
    geometry = json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"]
    assert geometry["type"] == "MultiLineString"
    assert [[point[0] for point in line] for line in geometry["coordinates"]] == [
        [179.8, 179.9],
        [-179.9] * 2,
    ]
