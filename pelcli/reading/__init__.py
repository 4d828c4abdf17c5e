"""Bytes to a clean table: formats, layout, cells and expressions. No statistics."""
