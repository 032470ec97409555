#!/usr/bin/env bash
# Run tests on Jazzy's rclpy, from PyPI, with the libraries and the compiled kernels of .venv.
# Usage: test_on_jazzy.sh [PYTEST ARGUMENTS]     With none, it only installs Jazzy, into .venv/jazzy.
set -euo pipefail
cd "$(dirname "$0")/.."
jazzy=${MSNAV_JAZZY:-.venv/jazzy}
unset _ROS_WHEELS_BOOTSTRAP_COMPLETE

if [[ ! -f $jazzy/.installed ]]; then
    .venv/bin/python -m venv --clear "$jazzy"
    scripts/install_ros_wheels.sh "$jazzy" jazzy
    # These come after Jazzy's own packages on the path.
    .venv/bin/python -c 'import os, site; print(os.getcwd(), *site.getsitepackages(), sep="\n")' \
        >"$(echo "$jazzy"/lib/python*/site-packages)/msnav.pth"
    touch "$jazzy/.installed"
fi
"$jazzy/bin/python" -c 'import rclpy, importlib.metadata as m; assert m.version("rclpy")[0] == "7", rclpy'
(($# == 0)) || ROS_DISTRO=jazzy PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 exec "$jazzy/bin/python" -m pytest "$@"
