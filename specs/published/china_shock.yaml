# Chinese imports and manufacturing jobs: Autor, Dorn and Hanson (2013). The data are not
# included; they are ADH in the R package ShiftShareSE, with a column for each industry's share.
#   pel estimate specs/published/china_shock.yaml --data china_shock.parquet
version: 1
model:
  outcome: d_sh_empl_mfg
  endogenous: [shock]
  controls: [t2, "l_*", division]
  categorical: [division]
instruments:
  valid: [IV] # the shift-share instrument
  uncertain: ["s[0-9]*"] # its 770 shares, each by itself
inference:
  weights: weights
  cluster: statefip
