"""From files to a clean table, and from the table to the columns of a design."""
