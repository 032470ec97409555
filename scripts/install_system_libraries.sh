#!/usr/bin/env bash
# The tests open maps in Open3D, whose wheel needs libraries that a server or a container lacks.
# Usage: install_system_libraries.sh VENV     It installs them as root, and else prints the command.
set -euo pipefail

packages=(libegl1 libgl1 libidn2-0 libusb-1.0-0 libx11-6)
"$1/bin/python" -c 'import open3d' 2>/dev/null && exit
if ((EUID == 0)) && command -v apt-get >/dev/null; then
    apt-get update -qq && apt-get install -y -qq --no-install-recommends "${packages[@]}"
    "$1/bin/python" -c 'import open3d'
else
    echo "warning: Open3D does not load, so one test will fail. On Debian or Ubuntu: sudo apt install ${packages[*]}" >&2
fi
