"""Each stage alone, against closed forms and real labels."""

import numpy as np
import pytest
from lidar_world import FLOOR, START, Drive, directions, spinning
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from msnav.core.measurements import ImuSample, Scan
from msnav.geometry.pose import Pose
from msnav.lidar import clusters, features, surfels
from msnav.lidar.deskew import Sweep, deskew
from msnav.lidar.ground import segment_ground
from msnav.lidar.motion import MotionModel
from msnav.lidar.patches import select_patches
from msnav.lidar.prediction import CAPACITY, ImuHistory
from msnav.lidar.range_image import project
from msnav.lidar.registration import difference, register
from msnav.lidar.scalar import fast_atan2
from msnav.lidar.segmentation import label_scan, segment
from msnav.lidar.settings import LidarSettings

UP = np.array((0.0, 0.0, 1.0))
SETTINGS = LidarSettings()
AT_REST = Sweep.at_rest(Pose.identity())
FINE = spinning(np.linspace(-15, 15, 32), 1000)


def still(boxes=None, pattern=FINE):
    drive = Drive(pattern, speed=0.0, turn_rate=0.0, **({"boxes": boxes} if boxes else {}))
    scan = drive.scan(0)
    return scan, segment(scan, Sweep.at_rest(drive.vehicle_from_lidar), UP, SETTINGS)


def test_fast_atan2_is_within_a_hundredth_of_a_degree():
    angles = np.linspace(-3.14, 3.14, 999)
    found = [fast_atan2(np.float32(np.sin(a)), np.float32(np.cos(a))) for a in angles]
    assert np.degrees(np.abs(found - angles)).max() < 0.01


def test_each_beam_gets_a_row_of_its_own():
    elevations = [-25, -11, -4.5, -3, -1.5, 0, 9]
    image = project((10 * spinning(elevations, 900)(0)[0]).astype(np.float32), 1.0, 100.0)
    rows = np.split(np.degrees(np.arcsin(image.points[:, 2] / image.ranges)), image.row_starts[1:-1])
    for row, elevation in zip(rows, elevations, strict=True):
        np.testing.assert_allclose(row, elevation, atol=1e-3)
    assert image.counts.sum() == 7 * 900


def test_deskew_with_the_imu_straightens_the_walls_of_a_fast_turn():
    drive = Drive(boxes=[((12, -50, -9), (13, 50, 30))], speed=0.0, turn_rate=1.5)
    imu, scan = ImuHistory(), drive.scan(1, noise=0.0)
    for sample in drive.imu():
        imu.add(sample)
    body_from_lidar, stamp = drive.settings.body_from_lidar.pose, scan.stamp + 50_000_000
    sweep = MotionModel(imu, None, body_from_lidar).predict(stamp, 0.05, 0.05)
    assert np.abs(drive.pose(stamp).apply(deskew(scan.points, scan.times, sweep))[:, 0] - 12).max() < 0.01
    assert np.abs((drive.pose(stamp) @ body_from_lidar).apply(scan.points)[:, 0] - 12).max() > 0.5


def test_the_imu_buffer_is_bounded_and_sorted():
    imu = ImuHistory()
    for k in [*range(0, 6 * CAPACITY, 2), 6 * CAPACITY - 3, 6 * CAPACITY - 3]:
        imu.add(ImuSample(START + k, np.full(3, k), np.zeros(3)))
    values = imu.between(START, START + 6 * CAPACITY)
    assert CAPACITY <= len(values) <= 2 * CAPACITY
    assert values[-3:, 0].tolist() == [6 * CAPACITY - 4, 6 * CAPACITY - 3, 6 * CAPACITY - 2]


def test_ground_f1_on_the_labelled_scan(data):
    scan = Scan(0, np.fromfile(data / "ground/000000.bin", np.float32).reshape(-1, 4)[:, :3].copy(), None)
    classes = np.fromfile(data / "ground/000000.label", np.uint32) & 0xFFFF
    counted = ~np.isin(classes, (0, 1, 70))
    truth = np.isin(classes, (40, 44, 48, 49, 60, 72))[counted]
    tilted = Rotation.from_euler("y", 15, degrees=True).apply(UP)
    for found in (
        label_scan(scan, segment(scan, AT_REST, UP, SETTINGS), SETTINGS).labels == features.GROUND,
        segment_ground(scan.points, np.zeros(3), UP),
        segment_ground(scan.points, np.zeros(3), tilted),
    ):
        assert 2 * np.sum(found[counted] & truth) / (found[counted].sum() + truth.sum()) >= 0.975


@pytest.mark.parametrize("height", [0.4, 1.8, 4.0])
def test_ground_follows_a_ramp_but_not_a_roof_at_any_sensor_height(height):
    x, y = np.random.default_rng(0).uniform(-40, 40, (2, 60_000))
    roof = (np.abs(x + 10) < 2) & (np.abs(y) < 1)
    z = 0.1 * np.maximum(x - 12, 0) + 1.4 * roof - height
    ground = segment_ground(np.column_stack((x, y, z)).astype(np.float32), np.zeros(3), UP)
    assert ground[~roof].mean() > 0.95
    assert not ground[roof].any()


def test_clusters_are_those_of_the_beta_formula():
    _, parts = still()
    image, edges = parts.image, []
    rays = image.points / np.linalg.norm(image.points.astype(float), axis=1, keepdims=True)
    for links, threshold in ((image.left, clusters.HORIZONTAL_BETA), (image.below, clusters.VERTICAL_BETA)):
        i = np.flatnonzero((links >= 0) & ~parts.ground & ~parts.ground[links])
        d1, d2 = (
            np.maximum(image.ranges[i], image.ranges[links[i]]),
            np.minimum(image.ranges[i], image.ranges[links[i]]),
        )
        a = np.arccos(np.sum(rays[i] * rays[links[i]], axis=1))
        joined = i[np.arctan2(d2 * np.sin(a), d1 - d2 * np.cos(a)) > threshold]
        edges.append((joined, links[joined]))
    i, j = np.concatenate(edges, axis=1)
    _, expected = connected_components(
        coo_array((np.ones(len(i)), (i, j)), (len(image),) * 2), directed=False
    )
    large = (np.bincount(expected, image.counts)[expected] >= 30) & ~parts.ground
    assert np.array_equal(large, ~np.append(parts.clusters.dropped, True)[parts.clusters.numbers])
    pairs = set(zip(expected[large], parts.clusters.numbers[large], strict=True))
    assert len(pairs) == len(set(expected[large])) == len(set(parts.clusters.numbers[large])) > 10


def test_a_wall_a_pole_a_bush_and_a_speck_are_told_apart():
    leaves = np.random.default_rng(0).uniform((-9, -1.2, 0.6), (-8, 1.2, 2.6), (150, 3))
    things = {
        "structural": [((10, -4, 0), (11, 4, 4))],
        "vertical": [((0, 8, 0), (0.25, 8.25, 5))],
        "unclassified": [(leaf, leaf + 0.15) for leaf in leaves],
        "dropped": [((0, -15, 1.5), (0.3, -14.7, 1.9))],
    }
    scan, parts = still(FLOOR + [box for boxes in things.values() for box in boxes])
    shown = label_scan(scan, parts, SETTINGS)
    for name, boxes in things.items():
        inside = (
            (shown.points > np.min(boxes, (0, 1)) - 0.1) & (shown.points < np.max(boxes, (0, 1)) + 0.1)
        ).all(axis=1)
        labels = shown.labels[inside & (shown.points[:, 2] > 0.3)]
        assert shown.LABELS[np.bincount(labels).argmax()] == name


@pytest.mark.parametrize("distance", [12.0, 40.0])
def test_a_corner_is_an_edge_and_its_walls_are_surfaces(distance):
    azimuths = np.radians(np.arange(-179.9, 180, 0.36))
    azimuths = azimuths[np.abs(azimuths) < 0.3]
    ranges = distance / (
        np.cos(azimuths) - np.abs(np.sin(azimuths))
    )  # a right angle that points at the sensor
    image = project((directions(azimuths, 0 * azimuths) * ranges[:, None]).astype(np.float32), 1.0, 100.0)
    marks = features.mark_points(
        image, image.points, AT_REST.axes[:2], clusters.cluster(image, np.zeros(len(image), bool))
    )
    angles = np.abs(np.arctan2(image.points[:, 1], image.points[:, 0]))
    assert (marks[angles < 0.006] == features.EDGE).all()
    assert (marks[(angles > 0.05) & (angles < 0.28)] == features.SURFACE).all()


def test_registration_undoes_a_known_error_despite_outliers():
    patches, local_map = select_patches(still()[1]), surfels.SurfelMap()
    truth = Pose(Rotation.from_euler("z", 0.7).as_matrix(), np.array((3e4, -2e4, 50.0)))
    local_map.add(patches, truth)
    patches.points[::4] += 0.4 * patches.normals[::4]
    guess = truth @ Pose(Rotation.from_rotvec((0.005, -0.005, 0.01)).as_matrix(), np.array((0.3, -0.2, 0.1)))
    match = register(patches, local_map, guess, np.diag(np.repeat((0.3, 0.01), 3) ** 2))
    error = difference(match.pose, truth)
    assert np.abs(error[:3]).max() < 0.005 and np.abs(error[3:]).max() < 3e-4


def test_the_map_forgets_old_places_and_keeps_taking_new_ones():
    patches, local_map = select_patches(still()[1]), surfels.SurfelMap()
    poses = [Pose(np.eye(3), np.array((300.0 * k, 0, 0))) for k in range(2 * surfels.LIFETIME)]
    for pose in poses:
        local_map.add(patches, pose)
    found = [np.mean(local_map.nearest(patches, pose, 0.0)[0] >= 0) for pose in (poses[0], poses[-1])]
    assert found[0] == 0 and found[1] > 0.95


def test_ranges_must_be_in_order():
    with pytest.raises(ValueError, match="min_range_m must be less"):
        LidarSettings(min_range_m=10, max_range_m=5)
