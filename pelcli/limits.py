"""Sizes past which input is refused at once. docs/data.md lists them."""

SPEC_BYTES = 2_000_000
SPEC_DEPTH = 20
SPEC_VALUES = 200_000  # counted with aliases expanded
EXPRESSION_CHARACTERS = 2_000
EXPRESSION_DEPTH = 100
DERIVED_COLUMNS = 5_000
GRID_POINTS = 2_500
STARTS = 256
DRAWS = 1_000_000
JOINT_TARGETS = 10
JOINT_SETS = 100
