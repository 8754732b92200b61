"""Users' files in and out: formats, dialects and column names."""
