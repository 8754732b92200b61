"""An evaluation as one self-contained HTML file, with inline SVG and no script."""
