"""How much input msnav takes. Each limit is far above real use; past it, the input is refused."""

MAX_POINTS_PER_SCAN = 4_000_000  # a 128-beam sensor with two returns gives about 0.5 million
MAX_MESSAGE_BYTES = 256 * 2**20  # the largest scan at 64 bytes a point
MAX_CHUNK_BYTES = 2 * MAX_MESSAGE_BYTES  # a block of messages in a bag, unpacked; recorders write about 1 MiB
MAX_IMAGE_PIXELS = 50_000_000
MAX_CONFIG_BYTES = 2**20
MAX_MAP_INDEX_BYTES = 64 * 2**20  # some four million tiles
MAX_PACKED_MAP_BYTES = 2 * 2**30  # a compressed PCD, unpacked; every other map is read a block at a time
MAX_YAML_DEPTH = 20
MAX_YAML_VALUES = 100_000  # with aliases expanded, which can blow a small file up exponentially
MAX_LINE_CHARACTERS = 65_536
MAX_IMU_RATE_HZ = 10_000
MAX_GAP_S = 3600  # between two IMU samples
MAX_SIMULATED_S = 86_400
