"""One description for pip and for colcon's ament_python build."""

import os
import sys
from pathlib import Path

from setuptools import find_packages, setup

NODES = (
    "ins_node",
    "lidar_node",
    "localization_node",
    "stereo_odometry",
    "stereo_bridge",
    "fusion_node",
    "georeference_node",
    "mapping_node",
    "bag_player",
)


def shared(folder: str) -> tuple[str, list[str]]:
    return f"share/msnav/{folder}", sorted(str(path) for path in Path(folder).glob("*.*"))


def for_colcon() -> list[tuple[str, list[str]]]:
    """Run the executables with the libraries of `make setup`, which no other package sees."""
    if {"bdist_wheel", "editable_wheel"} & {*sys.argv}:  # pip has its own Python and its own bin/
        return []
    venv = Path(__file__).resolve().parent / ".venv"
    if (venv / f".made-for-{os.environ.get('ROS_DISTRO') or 'no-ros'}").exists():
        sys.executable = str(venv.resolve() / "bin/python")  # both kinds of install write this after "#!"
    return [("bin", ["scripts/bin/msnav"])]


setup(
    name="msnav",
    version="0.1.0",
    description="INS, LiDAR, stereo and GNSS fusion with protection levels, for ROS 2 and offline",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["msnav", "msnav.*"]),
    package_data={"msnav": ["py.typed", "survey/fasteners/fasteners.onnx"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/msnav"]),
        ("share/msnav", ["package.xml"]),
        shared("config"),
        shared("launch"),
        shared("rviz"),
        *for_colcon(),
    ],
    install_requires=[
        "dask[distributed]",
        "laspy[lazrs]>=2.5",
        "lz4",
        "matplotlib",
        "numba>=0.59",
        "numpy",
        "onnxruntime",
        "opencv-python-headless",
        "pydantic>=2.5",
        "pynmeagps",
        "pyproj>=3.6",
        "python-neo-lzf",
        "pyyaml",
        "rich",
        "rosbags>=0.10.11",
        "scipy",
        "trimesh",
        "typer",
        "zstandard",
    ],
    extras_require={
        "test": [
            "filterpy",
            "gtsam>=4.3",
            "mcap",
            "mypy~=2.5.0",  # the linters are pinned, as each release finds something new
            "open3d; platform_machine != 'x86_64'",
            "open3d-cpu; platform_machine == 'x86_64'",
            "pillow",
            "pypcd4",
            "pyrtklib; platform_machine == 'x86_64'",
            "pytest",
            "pytest-xdist",
            "python-ins",
            "ruff~=0.17.8",
            "types-PyYAML",
        ],
        "embree": ['embreex; platform_machine != "aarch64"'],
        "map": ["gtsam>=4.3"],
        "train": ["onnx", "torch>=2.5"],
        "benchmark": ["kiss-icp", "pypatchworkpp", "pytest", "python-ins", "rko-lio", "small_gicp"],
    },
    entry_points={
        "console_scripts": [
            "msnav = msnav.cli.main:main",
            *(f"{name} = msnav.nodes.main:{name}" for name in NODES),
        ]
    },
    zip_safe=False,
)
