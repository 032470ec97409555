"""A scenario: the route, the scene and the sensors of a simulated drive."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, model_validator

from msnav.core.layers import merge, validate
from msnav.core.limits import MAX_SIMULATED_S
from msnav.core.schema import Section
from msnav.errors import InputError
from msnav.formats.config import read_layer
from msnav.simulation.builtin import SCENARIOS
from msnav.simulation.sensors import GnssSpec, ImuSpec, LidarSpec, OdometerSpec, Span, StereoSpec

MIN_DURATION_S = 0.5
MAX_LENGTH_M = 1e6  # waypoints lie in one tangent plane, which is 2 % out of scale at this distance
INDOORS = ("room", "corridor", "stairwell")
_INDOOR_CORNER_M = 1.0  # a wider turn would cut through the walls and the furniture


class Origin(Section):
    latitude_deg: float = Field(52.0, ge=-89, le=89, description="WGS84 latitude.")
    longitude_deg: float = Field(5.0, ge=-180, le=180, description="WGS84 longitude.")
    height_m: float = Field(50.0, ge=-1e3, le=1e4, description="Height above the ellipsoid.")


class Waypoint(Section):
    east_m: float = Field(ge=-MAX_LENGTH_M, le=MAX_LENGTH_M, description="East of the origin.")
    north_m: float = Field(ge=-MAX_LENGTH_M, le=MAX_LENGTH_M, description="North of the origin.")
    up_m: float = Field(0.0, ge=-1e4, le=1e4, description="Ellipsoidal height less the origin's.")
    speed_m_s: float | None = Field(None, ge=0.1, le=150, description="Speed as far as the next waypoint.")
    crab_deg: float | None = Field(None, ge=-360, le=360, description="Crab angle as far as the next one.")
    stop_s: float = Field(0.0, ge=0, le=MAX_SIMULATED_S, description="Time spent standing here.")


class RouteSpec(Section):
    waypoints: tuple[Waypoint, ...] = Field((), description="The corners of the road.")
    trajectory: Path | None = Field(None, description="A TUM file that takes the place of the waypoints.")
    speed_m_s: float = Field(10.0, ge=0.1, le=150, description="Speed wherever a waypoint gives none.")
    corner_m: float = Field(12.0, ge=0.3, le=2000, description="About the radius of a right-angled turn.")
    bumps_m: float = Field(0.0, ge=0, le=0.05, description="RMS height of long waves in the road.")
    sway_deg: float = Field(0.0, ge=0, le=10, description="RMS roll of the vehicle on its springs.")
    reverse: bool = Field(False, description="Drive from the last waypoint to the first.")
    offset_m: float = Field(0.0, ge=-5, le=5, description="Drive this far to the left of the road's line.")
    motion: Literal["driven", "carried", "multirotor", "fixed_wing"] = Field(
        "driven", description="How the platform moves along the road."
    )
    height_m: float = Field(0.0, ge=0, le=1e4, description="The vehicle frame's height above the road.")
    crab_deg: float = Field(0.0, ge=-360, le=360, description="It faces this far to the left of its course.")
    vibration_m_s2: float | None = Field(
        None, ge=0, le=50, description="RMS vibration on each axis. Unset: what is usual for the motion."
    )

    @property
    def rolls(self) -> bool:
        """Whether the vehicle frame stays on the road and moves along its own x axis."""
        crabs = self.crab_deg or any(waypoint.crab_deg for waypoint in self.waypoints)
        return self.trajectory is None and self.motion == "driven" and not (crabs or self.height_m)

    @model_validator(mode="after")
    def _has_a_course(self) -> RouteSpec:
        if self.trajectory is None and len(self.waypoints) < 2:
            raise ValueError("give two or more waypoints, or a trajectory file")
        if self.trajectory is not None and (self.reverse or self.offset_m):
            raise ValueError("reverse and offset_m need waypoints, not a trajectory file")
        if self.trajectory is not None and (self.motion != "driven" or self.height_m or self.crab_deg):
            raise ValueError("motion, height_m and crab_deg need waypoints, not a trajectory file")
        return self


class SceneSpec(Section):
    kind: Literal["street", "highway", "tunnel", "field", "railway", "room", "corridor", "stairwell"] = Field(
        "street", description="What is built along the route."
    )
    mesh: Path | None = Field(None, description="An OBJ, PLY or STL file that takes the place of `kind`.")
    seed: int = Field(0, ge=0, description="Decides all that is built.")
    day: int = Field(0, ge=0, description="Decides traffic, parked vehicles, people and grass.")
    traffic: float = Field(1.0, ge=0, le=3, description="Density of moving traffic; 0 for none.")
    ground_texture_m: float = Field(0.0, ge=0, le=0.2, description="Outdoors: RMS roughness of the ground.")
    vegetation_m: float = Field(0.0, ge=0, le=1, description="Outdoors: the tallest grass on open ground.")
    vegetation_share: float = Field(1 / 3, gt=0, le=1, description="The open ground that it covers.")
    tunnel_m: Span | None = Field(None, description="The stretch of the route that lies in a tunnel.")
    station_m: Span | None = Field(None, description="Railway: the stretch under the station's roof.")
    parked_train: bool = Field(False, description="Railway: a train stands on the other track.")
    people: int = Field(
        0, ge=0, le=1000, description="People who stand on railway platforms, or walk about indoors."
    )
    sleeper_spacing_m: float = Field(0.6, ge=0.4, le=2, description="Railway: mean spacing of fasteners.")
    sleeper_scatter_m: float = Field(0.005, ge=0, le=0.05, description="Railway: one sigma of each place.")
    sleeper_walk_m: float = Field(
        0.0, ge=0, le=0.01, description="Railway: one sigma of each gap, which adds up along the line."
    )
    ballast_texture_m: float = Field(0.0, ge=0, le=0.03, description="Railway: RMS height of the stones.")
    hidden_share: float = Field(0.1, ge=0, le=1, description="Railway: sleepers under ballast.")

    @property
    def indoors(self) -> bool:
        return self.kind in INDOORS and not self.mesh

    @property
    def tunnels(self) -> list[tuple[float, float]]:
        endless = [(-2 * MAX_LENGTH_M, 2 * MAX_LENGTH_M)] if self.kind == "tunnel" and not self.mesh else []
        return [self.tunnel_m] if self.tunnel_m else endless

    @property
    def roofs(self) -> list[tuple[float, float]]:
        return [self.station_m] if self.station_m and self.kind == "railway" else []


class Scenario(Section):
    """A sensor that is left out, or null, is not fitted. Times count from the start of the drive."""

    origin: Origin = Field(default_factory=Origin)
    start_time_s: float = Field(1_717_243_200.0, ge=1e8, le=2.1e9, description="Unix time of the start.")
    duration_s: float | None = Field(
        None,
        ge=MIN_DURATION_S,
        le=MAX_SIMULATED_S,
        description="Cuts the route short, or repeats it end to end.",
    )
    known_start: bool = Field(True, description="The exact initial state is part of the data.")
    route: RouteSpec
    scene: SceneSpec = Field(default_factory=SceneSpec)
    imu: ImuSpec = Field(default_factory=ImuSpec)
    gnss: GnssSpec | None = None
    odometer: OdometerSpec | None = None
    stereo: StereoSpec | None = None
    lidar: LidarSpec | None = None

    @model_validator(mode="after")
    def _route_fits_indoors(self) -> Scenario:
        route, kind = self.route, self.scene.kind
        if not self.scene.indoors:
            return self
        if route.trajectory or route.offset_m or route.corner_m > _INDOOR_CORNER_M:
            raise ValueError(
                f"a {kind} is built around route.waypoints. Give those, with no route.offset_m "
                f"and a route.corner_m of {_INDOOR_CORNER_M:g} or less"
            )
        if kind != "stairwell" and len({waypoint.up_m for waypoint in route.waypoints}) > 1:
            raise ValueError(
                f"a {kind} is level. Give all waypoints one up_m, or set scene.kind to stairwell"
            )
        return self

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.route.trajectory, self.scene.mesh) if path is not None]


def load_scenario(name_or_path: str | Path, **overrides: Any) -> Scenario:
    """A built-in scenario or a YAML file, with ``overrides`` merged in as a file's keys would be."""
    name = str(name_or_path)
    layer = SCENARIOS[name] if name in SCENARIOS else _read(Path(name))
    return validate(Scenario, merge(layer, overrides), name)


def _read(path: Path) -> dict[str, Any]:
    names = ", ".join(SCENARIOS)
    if not path.is_file():
        raise InputError(
            f"{path} is neither a file nor a built-in scenario. Give a YAML file or one of {names}."
        )
    layer = read_layer(path)
    for section, key in (("route", "trajectory"), ("scene", "mesh")):
        if isinstance(layer.get(section), dict) and isinstance(layer[section].get(key), str):
            layer[section] = layer[section] | {key: path.parent / layer[section][key]}
    base = layer.pop("base", None)
    if base is None:
        return layer
    if str(base) not in SCENARIOS:
        raise InputError(f"{path}: base: there is no built-in scenario {base!r}. Choose one of {names}.")
    return merge(SCENARIOS[base], layer)
