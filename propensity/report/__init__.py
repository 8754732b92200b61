"""The one rendering of a result: for the console, an HTML file and a notebook."""
