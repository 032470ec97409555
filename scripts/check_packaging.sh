#!/usr/bin/env bash
# Check that the last commit installs and runs outside the checkout: as a wheel, from a git URL, and by colcon.
# Usage: check_packaging.sh [VENV]     VENV is what `make setup` made. Its libraries are reused, not downloaded.
set -euo pipefail

repository=$(cd "$(dirname "$0")/.." && pwd)
venv=$(cd "${1:-$repository/.venv}" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export PIP_DISABLE_PIP_VERSION_CHECK=1 ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
unset _ROS_WHEELS_BOOTSTRAP_COMPLETE

step() { echo "packaging: $*"; }
expect() { grep -qF -- "$1" "$2" || { cat "$2" && echo "error: the output above lacks \"$1\"" >&2 && exit 1; }; }
logged() { "${@:2}" >"$1" 2>&1 || { cat "$1" && echo "error: this failed: ${*:2}" >&2 && exit 1; }; }

# An environment with no ROS that holds links to exactly the libraries that msnav declares, and theirs.
bare_environment() {
    "$venv/bin/python" -m venv --without-pip "$1"
    "$venv/bin/python" - "$1"/lib/python*/site-packages "$2" <<'PYTHON'
import sys, zipfile
from importlib import metadata
from pathlib import Path
from packaging.requirements import Requirement

target, wheel = Path(sys.argv[1]), zipfile.Path(sys.argv[2])
info = next(path for path in wheel.iterdir() if path.name.endswith(".dist-info"))
wanted, seen = [(line, "") for line in metadata.PathDistribution(info).requires], set()
while wanted:
    line, extra = wanted.pop()
    requirement = Requirement(line)
    if line in seen or (requirement.marker and not requirement.marker.evaluate({"extra": extra})):
        continue
    seen.add(line)
    library = metadata.distribution(requirement.name)
    wanted += [(line, extra) for line in library.requires or [] for extra in ("", *requirement.extras)]
    for top in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
        if not (target / top).exists():
            (target / top).symlink_to(library.locate_file(top))
PYTHON
}
install_into() { logged pip.log "$venv/bin/python" -m pip --python "$1/bin/python" install --no-index "${@:2}"; }
without_ros() { env -u PYTHONPATH -u AMENT_PREFIX_PATH -u ROS_DISTRO "$@"; }

step "wheel, built from a git URL"
logged wheel.log "$venv/bin/python" -m pip wheel --no-deps --wheel-dir dist "git+file://$repository"
wheel=$(echo "$work"/dist/msnav-*.whl)
bare_environment bare "$wheel"
install_into bare "$wheel"
logged embree.log without_ros bare/bin/python -c 'import importlib.util as u; print("Embree:", u.find_spec("embreex"))'
expect "Embree: None" embree.log # as on ARM
logged demo.log without_ros bare/bin/msnav demo --out demo
expect "ROS 2 is not installed" demo.log
expect "Report: demo/report.html" demo.log
printf 'time,ax,ay,az,wx,wy,wz\n' >imu.csv
seq -f '17000000%05.2f,0,0,9.81,0,0,0' 0 0.01 5 >>imu.csv
logged run.log without_ros bare/bin/msnav run --imu imu.csv --out run
test -s run/fused.tum
without_ros bare/bin/msnav map bag --out map >map.log 2>&1 || true
expect "pip install 'msnav[map]'" map.log
logged files.log without_ros bare/bin/python -c 'from msnav.core.resources import shared_file as f; print(f("config/kitti.yaml"))'
expect "$work/bare/share/msnav/config/kitti.yaml" files.log
# Kernels are keyed by their sources' text, so the checkout need not compile them again.
(cd bare/lib/python*/site-packages && find msnav -name '*.nb[ic]' -exec cp --parents -t "$repository" {} +)

step "colcon"
"$venv/bin/python" -m venv --without-pip system # stands for the system's Python: colcon, and none of msnav's libraries
logged pip.log "$venv/bin/python" -m pip --python system/bin/python install \
    'setuptools<80' colcon-{core,ros,bash,recursive-crawl,python-setup-py}
git clone --quiet "$repository" workspace/src/msnav
ln -s "$venv" workspace/src/msnav/.venv
cd workspace
logged build.log ../system/bin/colcon build
[[ $(echo install/*/) == install/msnav/ ]] || { echo "error: colcon built more than msnav" >&2 && exit 1; }
for file in lib/msnav/{ins_node,lidar_node,stereo_odometry,stereo_bridge,fusion_node,georeference_node,localization_node,mapping_node,bag_player} \
    share/msnav/{package.xml,launch/{kitti,demo,fusion,localize,mapping,rila}.launch.py,rviz/{mapping,msnav,rila}.rviz,config/fastdds.xml}; do
    test -e "install/msnav/$file" || { echo "error: colcon did not install $file" >&2 && exit 1; }
done
set +u
source install/setup.bash
logged files.log "$venv/bin/python" -c 'from msnav.core.resources import shared_file as f; print(f("rviz/msnav.rviz"))'
expect "$work/workspace/install/msnav/share/msnav/rviz/msnav.rviz" files.log
ROS_DOMAIN_ID=30 install/msnav/lib/msnav/bag_player --ros-args --disable-external-lib-logs >player.log 2>&1 || true
expect "bag_player has nothing to play" player.log
logged help.log msnav run --help
expect "--smooth" help.log
logged others.log ../system/bin/python -c 'import importlib.util as u; print("numpy:", u.find_spec("numpy"))'
expect "numpy: None" others.log
logged light.log ../system/bin/python -c 'import msnav.nodes.replay.flow_control, msnav.nodes.runtime.dds' # as launch does
step "passed"
