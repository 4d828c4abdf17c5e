# The inverse elasticity of labour supply: Goldsmith-Pinkham, Sorkin and Swift (2020), from the
# repository paulgp/bartik-weight. The Bartik instrument is trusted, and its 684 shares are tested.
#   pel estimate specs/published/bartik.yaml --data bartik.parquet
version: 1
model:
  outcome: wage_ch
  endogenous: [emp_ch]
  controls: ["t1990_init_[mrnev]*", "t2000_init_[mrnev]*"]
  absorb: [czone, year]
instruments:
  valid: [bartik]
  uncertain: ["t*_init_sh_ind_*"]
inference:
  cluster: czone
  weights: pop1980
