"""The terminal, the page, LaTeX and figures. No statistics."""
