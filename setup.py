"""One description for pip and for colcon's ament_python build."""

from pathlib import Path

from setuptools import find_packages, setup

NODES = (
    "ins_node",
    "lidar_node",
    "stereo_odometry",
    "stereo_bridge",
    "fusion_node",
    "georeference_node",
    "bag_player",
)


def shared(folder: str) -> tuple[str, list[str]]:
    return f"share/msnav/{folder}", sorted(str(path) for path in Path(folder).glob("*.*"))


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
    ],
    install_requires=[
        "dask[distributed]",
        "embreex",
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
            "mcap",
            "mypy~=2.5.0",  # the linters are pinned, as each release finds something new
            "pillow",
            "pypcd4",
            "pytest",
            "pytest-xdist",
            "python-ins",
            "ruff~=0.17.8",
            "types-PyYAML",
        ],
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
