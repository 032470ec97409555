"""Point clouds: voxels, moments, plane fits and the point store."""
