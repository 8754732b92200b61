"""A log becomes an evaluation. The routes and the command line both call this."""
