"""The HTTP layer: a router per resource, access, limits and errors."""
