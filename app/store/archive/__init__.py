"""The archive: the log's Parquet files, in a folder or a bucket, and all that is done with them."""
