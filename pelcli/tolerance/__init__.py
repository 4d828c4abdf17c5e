"""The tolerant set, from sums alone: its test, the inverse of that, and the two counts."""
