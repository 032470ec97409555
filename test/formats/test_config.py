import pytest

from msnav.core.resources import shared_file
from msnav.errors import InputError
from msnav.formats.config import dump_settings, load_settings

TEXT = "# Gr\u00f6\u00dfe\ninput:\n  imu_axes: frd\n  time_offset_s: {gnss: 0.25}\n"


def load(tmp_path, text, *layers):
    path = tmp_path / "c.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_settings(path, *layers)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_give_the_same_settings(tmp_path, encoding, ending):
    given = load(tmp_path, TEXT.replace("\n", ending).encode(encoding)).input
    assert (given.imu_axes, given.time_offset_s.gnss) == ("frd", 0.25)


def test_config_overrides_single_keys_of_a_layer(tmp_path):
    given = load(tmp_path, TEXT, {"input": {"imu_axes": "rfu", "time_offset_s": {"imu": 1.0}}}).input
    assert (given.imu_axes, given.time_offset_s.imu, given.time_offset_s.gnss) == ("frd", 1.0, 0.25)


def test_a_heading_with_nothing_under_it_keeps_the_layer_below(tmp_path):
    assert (
        load(tmp_path, "input:\n  # imu_axes: flu\n", {"input": {"imu_axes": "rfu"}}).input.imu_axes == "rfu"
    )


@pytest.mark.parametrize(
    ("text", "value"), [("010", 10.0), ("1e-3", 0.001), ("'2.5'", 2.5), ("\u22122", -2.0)]
)
def test_numbers_mean_what_they_look_like(tmp_path, text, value):
    assert load(tmp_path, f"input: {{time_offset_s: {{imu: {text}}}}}").input.time_offset_s.imu == value


def test_dumped_settings_load_again(tmp_path):
    settings = load(tmp_path, TEXT + "  day: 2024-02-29\nlidar: {body_from_lidar: {rpy_deg: [0, 0, 90]}}")
    assert load(tmp_path, dump_settings(settings)) == settings


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("input: {imu_axis: frd}", "unknown key input.imu_axis. Did you mean input.imu_axes"),
        ("imu_axes: frd", "Did you mean input.imu_axes"),
        ("input.imu_axes: frd", "nested keys"),
        ("input: {imu_axes: fru}", "right-handed"),
        ("input:\n  time_offset_s:\n    imu: 0,5", "decimal point"),
        ("input:\n  time_offset_s:\n    imu: 1:30", "input.time_offset_s.imu is '1:30'"),
        ("input:\n  time_offset_s:\n    imu: yes", "input.time_offset_s.imu"),
        ("input: {time_offset_s: {imu: .nan}}", "finite"),
        ("input: {}\ninput: {}", "line 2: 'input' is set twice"),
        ("input:\n\timu_axes: frd", "not tabs"),
        ("- a\n- b", "holds no settings"),
        ("input: {day: 2024-13-45}", "not valid YAML"),
        ("a: !!python/tuple [1]", "could not determine a constructor"),
    ],
)
def test_mistakes_are_named(tmp_path, text, said):
    with pytest.raises(InputError, match=said) as error:
        load(tmp_path, text)
    assert "c.yaml" in str(error.value)


@pytest.mark.parametrize(
    ("vendor", "field"),
    [("velodyne", "time"), ("ouster", "t"), ("hesai", "timestamp"), ("livox", None)],
)
def test_presets_load(vendor, field):
    assert load_settings(shared_file(f"config/{vendor}.yaml")).input.point_time_field == field


@pytest.mark.parametrize(
    "form",
    [
        "{translation_m: [1, 2, 3], quaternion: [0.5, 0.5, 0.5, 0.5]}",
        "{translation_m: [1, 2, 3], quaternion: {w: -0.5, x: -0.5, y: -0.5, z: -0.5}}",
        "{translation_m: [1, 2, 3], matrix: [0, 0, 1, 1, 0, 0, 0, 1, 0]}",
        "{matrix: [[0, 0, 1, 1], [1, 0, 0, 2], [0, 1, 0, 3], [0, 0, 0, 1]]}",
        "{matrix: [0, 0, 1e0, 1, 1, 0, 0, 2, 0, 1, 0, 3]}",
        "[[0, 0, 0.999, 1], [1, 0, 0, 2], [0, 1, 0, 3], [0, 0, 0, 1]]",
    ],
)
def test_a_mounting_in_any_form_replaces_that_of_the_layer_below(tmp_path, form):
    below = {"lidar": {"body_from_lidar": {"translation_m": [9, 9, 9], "rpy_deg": [1, 2, 3]}}}
    mount = load(tmp_path, f"lidar: {{body_from_lidar: {form}}}", below).lidar.body_from_lidar
    assert (mount.translation_m, mount.rpy_deg) == ((1, 2, 3), (90, 0, 90))


def test_a_quaternion_has_w_last(tmp_path):
    mount = load(tmp_path, "lidar: {body_from_lidar: {quaternion: [0, 0, 0.71, 0.71]}}").lidar.body_from_lidar
    assert mount.rpy_deg == (0, 0, 90)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("quaternion: [0, 0, 0, 0]", "length is 0"),
        ("quaternion: [0, 0, 90, 1]", "length is 90"),
        ("quaternion: [0, 0, 1]", "four numbers"),
        ("quaternion: [0, 0, .nan, 1]", "four numbers"),
        ("quaternion: {w: 1}", "four numbers"),
        ("quaternion: [0, 0, 0, 1], rpy_deg: [0, 0, 0]", "says what rpy_deg does"),
        ("matrix: [[1, 0, 0], [0, 1]]", "4 x 4"),
        ("matrix: [[1, 0, 0], [0, 1, 0], [0, 0, -1]]", "mirror image"),
        ("matrix: [[1, 0.2, 0], [0, 1, 0], [0, 0, 1]]", "no rotation"),
        ("matrix: [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 2, 3, 1]]", "transpose it"),
        ("matrix: [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0], translation_m: [0, 0, 1]", "what translation_m does"),
    ],
)
def test_a_mounting_that_is_no_rotation_is_refused_with_its_cause(tmp_path, form, cause):
    with pytest.raises(InputError, match=f"c.yaml: stereo.body_from_camera.*{cause}"):
        load(tmp_path, f"stereo: {{body_from_camera: {{{form}}}}}")


@pytest.mark.parametrize(
    "text",
    [
        "/**:\n  ros__parameters:\n    use_sim_time: true\n    gnss: {sigma_m: 3.0, outages_s: '[[1, 2]]'}",
        "robot:\n  fusion_node:\n    ros__parameters: {gnss.sigma_m: 3.0}\n"
        "/**: {ros__parameters: {gnss.sigma_m: 9.0, gnss.outages_s: [[1, 2]]}}\n"
        "amcl: {ros__parameters: {input: {topic: scan}}}",
        "/my_filter: {ros__parameters: {gnss: {sigma_m: 3.0, outages_s: [[1, 2]]}}}",
    ],
    ids=["wildcard", "among other nodes", "renamed"],
)
def test_a_ros_parameter_file_gives_the_settings_of_its_plain_form(tmp_path, text, caplog):
    assert load(tmp_path, text) == load(tmp_path, "gnss: {sigma_m: 3, outages_s: [[1, 2]]}")
    assert not caplog.messages


def test_a_parameter_file_s_mistakes_are_named(tmp_path, caplog):
    load(tmp_path, "/**: {ros__parameters: {imu_axes: frd}}")
    assert "imu_axes" in caplog.text
    with pytest.raises(InputError, match=r"Did you mean gnss\.sigma_m"):
        load(tmp_path, "/**: {ros__parameters: {gnss.sigma: 1.0}}")
    with pytest.raises(InputError, match=r"differ in 'gnss\.sigma_m'"):
        load(
            tmp_path,
            "ins_node: {ros__parameters: {gnss.sigma_m: 1}}\n"
            "fusion_node: {ros__parameters: {gnss.sigma_m: 2}}",
        )
