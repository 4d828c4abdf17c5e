# The effect of institutions on income: Acemoglu, Johnson and Robinson (2001).
# The data are theirs and are not included. Build the table from their two Stata files:
#   python sample_data/build_colonial_origins.py maketable7.dta maketable8.dta ajr56.csv
#   pel estimate specs/published/colonial_origins.yaml --data ajr56.csv
version: 1
model:
  outcome: logpgp95 # log GDP per head in 1995
  endogenous: [avexpr] # protection against expropriation
  controls: [lat_abst]
instruments:
  valid: [logem4] # log settler mortality
  uncertain:
    - malfal94 # health
    - yellow
    - leb95
    - imr95
    - meantemp # geography
    - lt100km
    - euro1900 # early institutions
    - democ1
    - cons1
    - democ00a
    - cons00a
inference:
  zeta: [0.08, 0.04, 0.06, 0.12, 0.16] # the first gives the headline, the rest a sensitivity table
