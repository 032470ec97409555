"""The built-in scenarios, as a scenario file would give them.

Each route can be repeated end to end.
"""

from typing import Any


def _waypoints(*rows: tuple[float, ...]) -> list[dict[str, float]]:
    return [dict(zip(("east_m", "north_m", "up_m", "stop_s"), row, strict=False)) for row in rows]


_CAR: dict[str, Any] = {"imu": {"preset": "rt3003"}, "lidar": {}, "stereo": {}, "gnss": {}, "odometer": {}}
_BUMPY = {"bumps_m": 0.01, "sway_deg": 0.4}
_ON_FOOT = {"motion": "carried", "height_m": 1.4, "corner_m": 0.4}
_SMALL_IMU = {"preset": "consumer", "rate_hz": 200, "position_m": (0, 0, 0)}
_HANDHELD = {"imu": _SMALL_IMU, "lidar": {"body_from_lidar": {"translation_m": (0.05, 0, 0.1)}}}
_STOREY = (
    *((0.8, 0, 0), (3.4, 0, 1.5), (4.2, 0, 1.5), (4.2, 1.8, 1.5)),
    *((3.4, 1.8, 1.5), (0.8, 1.8, 3), (0, 1.8, 3), (0, 0, 3)),
)

SCENARIOS: dict[str, dict[str, Any]] = {
    "demo": {
        "route": {
            "waypoints": _waypoints((0, 0, 0), (55, 0, 0.5), (55, 65, 1.2), (140, 65, 0)),
            "speed_m_s": 10,
            **_BUMPY,
        },
        "duration_s": 20,
        "scene": {"kind": "street"},
        "imu": {"preset": "rt3003"},
        "lidar": {},
        "stereo": {},
    },
    "street": {
        "route": {
            "waypoints": _waypoints(
                *((0, 0, 0, 5), (180, 0, 2), (180, 160, 6), (290, 160, 5, 4), (400, 160, 3)),
                *((470, 40, 0), (560, 40, -1), (720, 40, 0)),
            ),
            "speed_m_s": 12,
            **_BUMPY,
        },
        "scene": {"kind": "street"},
        **_CAR,
    },
    "suburb": {
        "route": {
            "waypoints": _waypoints(
                *((0, 0, 0), (45, 0, 0), (95, 0, 0), (95, 32, 0.8), (62, 32, 0.8), (62, 0, 0), (35, 0, 0)),
                *((-55, 0, 0), (-55, -32, -0.8), (-22, -32, -0.8), (-22, 0, 0), (0, 0, 0)),
            ),
            "speed_m_s": 9,
            "corner_m": 10,
            **_BUMPY,
        },
        "duration_s": 120,
        "scene": {"kind": "street"},
        # The adjustment does not model cross-axis errors, so this device has had them calibrated.
        "imu": {"preset": "consumer", "rate_hz": 200, "gyro_cross_axis_deg": 0, "accel_cross_axis_deg": 0},
        "gnss": {"lever_arm_m": (1.75, 0, 1), "second_lever_arm_m": (-1.75, 0, 1), "wander_m": 0.01},
        # Turned and tipped, as survey scanners are, so that it also sees what faces along the road.
        "lidar": {
            "model": "profiler",
            "body_from_lidar": {"translation_m": (-1, 0, 1.1), "rpy_deg": (60, 0, 60)},
        },
    },
    "highway": {
        "route": {
            "waypoints": _waypoints((0, 0, 0), (500, 0, 6), (1000, 200, 14), (1500, 130, 4), (2000, 130, 0)),
            "speed_m_s": 28,
            "corner_m": 100,
            "bumps_m": 0.004,
            "sway_deg": 0.2,
        },
        "scene": {"kind": "highway"},
        **_CAR,
    },
    "tunnel": {
        "route": {"waypoints": _waypoints((0, 0, 0), (1000, 0, 0)), "speed_m_s": 20},
        "scene": {"kind": "tunnel", "tunnel_m": (200, 800)},
        **_CAR,
    },
    "field": {
        "route": {
            "waypoints": _waypoints((0, 0, 0, 5), (150, 0, 1), (260, 90, 2), (400, 60, 1), (480, 60, 0)),
            "speed_m_s": 8,
            "corner_m": 25,
            "bumps_m": 0.02,
            "sway_deg": 1.0,
        },
        "scene": {"kind": "field"},
        **_CAR,
    },
    "railway": {
        "route": {
            "waypoints": _waypoints((0, 0, 0), (130, 0, 0.3), (470, 25, 0.6), (600, 25, 0)),
            "speed_m_s": 15,
            "corner_m": 40,
            "sway_deg": 0.1,
        },
        "scene": {"kind": "railway", "station_m": (220, 380)},
        "imu": {"preset": "rqh", "rate_hz": 300},
        "gnss": {},
        "odometer": {},
        "lidar": {"model": "profiler"},
    },
    "room": {
        "route": {
            "waypoints": _waypoints((0, 0, 0, 2), (1.4, 0, 0), (1.4, 1.4, 0), (0, 1.4, 0), (0, 0, 0)),
            "speed_m_s": 0.5,
            **_ON_FOOT,
        },
        "duration_s": 30,
        "scene": {"kind": "room"},
        **_HANDHELD,
    },
    "corridor": {
        "route": {
            "waypoints": _waypoints((0, 0, 0, 2), (24, 0, 0), (24, 12, 0, 3), (0, 12, 0), (0, 0, 0)),
            "speed_m_s": 1.3,
            **_ON_FOOT,
            "corner_m": 0.8,
        },
        "scene": {"kind": "corridor", "people": 4},
        **_HANDHELD,
    },
    "stairwell": {
        "route": {
            "waypoints": _waypoints(
                (0, 0, 0, 2),
                *((east, north, up + 3 * floor) for floor in range(3) for east, north, up in _STOREY),
            ),
            "speed_m_s": 0.7,
            **_ON_FOOT,
        },
        "scene": {"kind": "stairwell"},
        **_HANDHELD,
    },
    "flight": {
        "route": {
            "waypoints": _waypoints((0, 0, 0, 3), (90, 0, 0), (90, 60, 0, 3), (0, 60, 0), (0, 0, 0)),
            "motion": "multirotor",
            "height_m": 10,
            "speed_m_s": 6,
            "corner_m": 8,
        },
        "scene": {"kind": "street"},
        "imu": _SMALL_IMU,
        "gnss": {"lever_arm_m": (0, 0, 0.2)},
        "lidar": {"body_from_lidar": {"translation_m": (0.1, 0, -0.1), "rpy_deg": (0, 20, 0)}},
    },
}
