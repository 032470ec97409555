"""Routes, scenes and sensor models with exact ground truth."""
