import numpy as np
import pytest

from msnav.core.measurements import GnssFix, ImuSample, InitialState, Scan
from msnav.errors import InputError
from msnav.formats.config import load_settings, read_layer
from msnav.formats.recording import open_recording
from msnav.formats.text.tum import read_trajectory
from msnav.simulation.builtin import SCENARIOS
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def short(seed=0, **overrides):
    return Simulation(load_scenario("highway", duration_s=1, **overrides), seed)


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_built_in_scenario_streams_in_stamp_order_with_settings_that_load(name):
    simulation = Simulation(load_scenario(name, duration_s=0.5))
    data = list(simulation.measurements())
    assert isinstance(data[0], InitialState)
    assert (np.diff([m.stamp for m in data]) >= 0).all()
    assert min(len(m.points) for m in data if isinstance(m, Scan)) > 1500
    assert load_settings(None, simulation.config).lidar.body_from_lidar == simulation.scenario.lidar.mount


def test_the_seed_decides_the_noise_and_another_sensor_does_not():
    first, same, other = (s.imu.data().angular_rates for s in (short(1), short(1, gnss=None), short(2)))
    assert (first == same).all() and (first != other).all()


def test_map_is_at_the_given_start_or_else_at_the_first_fix():
    assert abs(short().truth.trajectory.positions[0]).max() < 1e-8
    simulation = short(lidar=None, known_start=False, gnss={"outages_s": [(0, 0.5)], "horizontal_m": 2})
    data = list(simulation.measurements())
    fix = next(m for m in data if isinstance(m, GnssFix))
    assert not any(isinstance(m, InitialState) for m in data)
    assert abs(simulation.truth.frame.from_geodetic(fix.latitude, fix.longitude, fix.height)).max() < 1e-8
    assert simulation.truth.trajectory.positions[0, 0] == pytest.approx(-0.6 * 28, abs=7)


def test_the_config_gives_no_hidden_error_away():
    turn = {"mounting_error_deg": (0, 0.5, 0.5)}
    crooked = short(
        7,
        imu=turn | {"fixed": {"gyro_bias_deg_h": (1, 2, 3)}},
        lidar=turn,
        stereo=turn,
        gnss={"lever_arm_error_m": (0.1, 0, 0)},
        odometer={"fixed_scale_percent": 2},
    )
    assert crooked.config == short().config
    assert short(imu={"clock_offset_s": 0.02}).config == short(imu={"clock_offset_s": -0.04}).config


def test_the_config_claims_no_sideslip_only_of_a_vehicle_that_rolls():
    assert short().config["vehicle"]["sideslip_deg"] == 0.1
    for route in (
        {"motion": "carried"},
        {"motion": "multirotor"},
        {"motion": "fixed_wing"},
        {"crab_deg": 20},
    ):
        assert not {"wheeled", "sideslip_deg"} & set(short(route=route).config["vehicle"])


def test_a_consumer_imu_has_cross_axis_errors_and_the_config_states_them():
    consumer = short(imu={"preset": "consumer", "accel_cross_axis_deg": 0.1})
    stated = consumer.config["imu"]
    assert (stated["gyro_cross_axis_deg"], stated["accel_cross_axis_deg"]) == (0.3, 0.1)
    assert abs(consumer.imu.gyro.axes - np.eye(3)).max() > 1e-3
    assert short(imu={"preset": "perfect"}).config["imu"]["gyro_cross_axis_deg"] == 0


def test_a_file_overrides_a_built_in_scenario_and_finds_files_beside_itself(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("base: railway\nlidar: null\nimu: {gyro_bias_deg_h: 1}\nscene: {mesh: town.obj}\n")
    scenario = load_scenario(path)
    assert scenario.lidar is None and scenario.scene.mesh == tmp_path / "town.obj"
    assert (scenario.imu.gyro_bias_deg_h, scenario.imu.accel_bias_ug, scenario.imu.rate_hz) == (1, 25, 300)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("base: moon", "no built-in scenario 'moon'"),
        ("base: [street]", "no built-in scenario"),
        ("base: street\nimu: {rate: 100}", "unknown key imu.rate"),
        ("base: street\nimu: {preset: best}", "imu.preset"),
        ("base: street\nduration_s: 100000", "duration_s.*86400"),
        ("base: street\ngnss: {outages_s: [[20, 10]]}", "from before to"),
        ("base: street\nroute: {speed_m_s: .nan}", "route.speed_m_s"),
        ("route: {waypoints: [{east_m: 0, north_m: 0}]}", "two or more waypoints"),
        ("base: street\nroute: {trajectory: gone.tum}", "gone.tum"),
        ("base: street\nroute: {trajectory: a.tum, motion: carried}", "need waypoints"),
        ("base: street\nscene: {kind: room}", "corner_m of 1 or less"),
        ("base: stairwell\nscene: {kind: corridor}", "a corridor is level"),
        ("", "route"),
        ("route: [", "line 1"),
    ],
)
def test_a_bad_scenario_names_its_fault(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        Simulation(load_scenario(tmp_path / "bad.yaml"))


def test_an_unknown_name_lists_the_scenarios_and_writes_nothing(msnav, tmp_path):
    assert "street, suburb, highway" in msnav("simulate", "stret", "--out", tmp_path / "out", code=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_command_writes_a_bag_that_reads_back_as_what_was_simulated(msnav, tmp_path):
    path, out = tmp_path / "short.yaml", tmp_path / "out"
    path.write_text("base: highway\nduration_s: 1\ngnss: {second_lever_arm_m: [-2, 0, 0.8]}\n")
    msnav("simulate", path, "--out", out, "--seed", 4)
    simulation = Simulation(load_scenario(path), 4)
    recording = open_recording(out / "bag")
    read, made = list(recording.measurements()), list(simulation.measurements())

    assert sorted((m.stamp, type(m).__name__) for m in read) == sorted(
        (m.stamp, type(m).__name__) for m in made
    )
    for kind, name in (
        (ImuSample, "specific_force"),
        (Scan, "points"),
        (Scan, "times"),
        (GnssFix, "latitude"),
    ):
        values = [
            np.hstack([np.ravel(getattr(m, name)) for m in data if type(m) is kind]) for data in (read, made)
        ]
        np.testing.assert_allclose(*values, atol=1e-12)
    assert recording.settings.imu.gyro_bias_deg_h == 36
    assert recording.reference().simulated
    assert read_layer(out / "config.yaml") == simulation.config
    np.testing.assert_allclose(
        read_trajectory(out / "truth.tum").positions, simulation.truth.trajectory.positions, atol=1e-6
    )
