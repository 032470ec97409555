"""Building blocks of the settings."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose

Vector = tuple[float, float, float]
_Offset = Annotated[float, Field(ge=-1000.0, le=1000.0)]
LeverArm = tuple[_Offset, _Offset, _Offset]

_ROUNDING = 0.02  # by which a quaternion or a matrix that is printed with two decimals may miss a rotation


class Section(BaseModel):
    """A group of settings. Every field has a description, and its unit in its name."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Extrinsic(Section):
    """Where a sensor sits on the body. A ``quaternion`` or a ``matrix`` is turned into these fields."""

    translation_m: LeverArm = Field((0.0, 0.0, 0.0), description="The sensor's origin in the body frame.")
    rpy_deg: Vector = Field(
        (0.0, 0.0, 0.0), description="The sensor's roll, pitch and yaw about the body's x, y and z axes."
    )

    @model_validator(mode="before")
    @classmethod
    def _take_other_forms(cls, given: Any) -> Any:
        return in_angles(given)

    @staticmethod
    def of(body_from_sensor: Pose) -> Extrinsic:
        rpy = np.degrees(rotations.to_rpy(body_from_sensor.rotation))
        return Extrinsic(translation_m=body_from_sensor.translation.tolist(), rpy_deg=rpy.tolist())

    @property
    def pose(self) -> Pose:
        return Pose(rotations.from_rpy(*np.radians(self.rpy_deg)), np.array(self.translation_m))


def in_angles(given: Any) -> Any:
    """An extrinsic's mapping, with ``rpy_deg`` in place of any other form of the rotation."""
    if isinstance(given, list):
        given = {"matrix": given}
    if not isinstance(given, dict) or not {"quaternion", "matrix"} & given.keys():
        return given
    rest = dict(given)
    if "matrix" in rest:
        rotation, fields = _read_matrix(rest.pop("matrix"))
    else:
        rotation, fields = _read_quaternion(rest.pop("quaternion")), {}
    if twice := sorted(rest.keys() & {"quaternion", "rpy_deg", *fields}):
        form = "matrix" if "matrix" in given else "quaternion"
        raise ValueError(f"the {form} says what {twice[0]} does. Give one of them")
    angles = np.degrees(rotations.to_rpy(rotation)).round(9) + 0.0
    return rest | fields | {"rpy_deg": angles.tolist()}


def _numbers(given: Any) -> Array:
    """Empty for anything but finite numbers in even rows."""
    try:
        values = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        return np.zeros(0)
    return values if (np.abs(values) < 1e100).all() else np.zeros(0)


def _read_quaternion(given: Any) -> Array:
    named = isinstance(given, dict) and given.keys() == {*"xyzw"}
    quaternion = _numbers([given[key] for key in "xyzw"] if named else given)
    if quaternion.shape != (4,):
        raise ValueError("a quaternion is four numbers, as [x, y, z, w] or as {w: 1, x: 0, y: 0, z: 0}")
    if abs((length := np.linalg.norm(quaternion)) - 1.0) > _ROUNDING:
        raise ValueError(f"the quaternion's length is {length:.3g}, and a rotation's is 1. Copy it again")
    return rotations.from_quaternion(quaternion)


def _read_matrix(given: Any) -> tuple[Array, dict[str, Any]]:
    """The rotation, and the translation's field if the matrix has a fourth column."""
    matrix = _numbers(given)
    if matrix.shape in ((9,), (12,), (16,)):
        matrix = matrix.reshape(-1, 3 if matrix.size == 9 else 4)
    if matrix.shape not in ((3, 3), (3, 4), (4, 4)):
        raise ValueError("a matrix is 4 x 4, 3 x 4 or 3 x 3 numbers, as rows or in one list row by row")
    if len(matrix) == 4 and np.abs(matrix[3] - (0, 0, 0, 1)).max() > 1e-6:
        raise ValueError("the matrix's last row is not 0, 0, 0, 1. If its last column is, transpose it")
    left, stretches, right = np.linalg.svd(matrix[:3, :3])
    if np.abs(stretches - 1.0).max() > _ROUNDING:
        raise ValueError("the matrix is no rotation: its axes are not of length 1 and at right angles")
    if np.linalg.det(left @ right) < 0.0:
        raise ValueError("the matrix is a mirror image, not a rotation. Check the sign of each axis")
    return left @ right, {"translation_m": matrix[:3, 3].tolist()} if matrix.shape[1] == 4 else {}
