"""All that knows Redis or the archive."""
