"""KISS-SLAM on one thread, for mapping.py. It runs in an environment of its own, with no msnav.

python mapping_peer.py SCANS SETTINGS OUT

SCANS holds, one after another, an (n, 4) array of x, y, z and time for each scan. OUT gets the LiDAR's poses,
the number of loops, and the CPU time, which leaves out starting, reading, and writing any map.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from kiss_slam.config import KissSLAMConfig
from kiss_slam.slam import KissSLAM

scans, settings, out = sys.argv[1:]
voxel, reach, split = json.loads(settings)
config = KissSLAMConfig()
config.odometry.mapping.voxel_size, config.odometry.registration.max_num_threads = voxel, 1
config.odometry.preprocessing.max_range, config.local_mapper.splitting_distance = reach, split
config.local_mapper.voxel_size = config.loop_closer.detector.density_map_resolution = min(voxel, 0.5)
slam, seconds = KissSLAM(config), 0.0
with Path(scans).open("rb") as file:
    while file.peek(1):
        rows = np.load(file).astype(float)
        points, times = rows[:, :3].copy(), rows[:, 3].copy() if rows[:, 3].any() else np.empty(0)
        began = time.process_time()
        slam.process_scan(points, times)
        seconds += time.process_time() - began
began = time.process_time()
slam.generate_new_node()
slam.local_map_graph.erase_last_local_map()
poses = slam.fine_grained_optimization()[0]
np.savez(out, poses=poses, loops=len(slam.closures), seconds=seconds + time.process_time() - began)
