"""Playing a recording through the graph, and gathering the result."""
