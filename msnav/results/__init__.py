"""The result folder's writer, the report page and its charts."""
