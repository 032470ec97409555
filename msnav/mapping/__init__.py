"""Maps: submaps, loop closure, the pose graph, and localization in a saved map."""
