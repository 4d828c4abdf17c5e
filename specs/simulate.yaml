# A small Monte Carlo study of the paper's linear design. Run it with `pel simulate`;
# `--one` draws a single data set instead.
version: 1
design:
  kind: linear # or panel, few_relevant, heteroskedastic, majority_invalid, faint
  n: 100
  instruments: 50
  invalid: 6
  severity: weak
draws: 100
seed: 1
