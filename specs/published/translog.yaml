# Translog cost shares of capital, labour and energy, with symmetric slopes: Berndt and Wood (1975),
# from the R package momentfit. Each share's own price is trusted, and enough others to identify it.
#   pel estimate specs/published/translog.yaml --data berndt_wood.csv
version: 1
model:
  kind: system
  parameters: {k: 0, l: 0, e: 0, kk: 0, kl: 0, ke: 0, ll: 0, le: 0, ee: 0}
  define: {rk: log(Pk/Pm), rl: log(Pl/Pm), re: log(Pe/Pm)}
  equations:
    - {name: capital, residual: K - k - kk*rk - kl*rl - ke*re, instruments: [const, rk, rl, re]}
    - {name: labour, residual: L - l - kl*rk - ll*rl - le*re, instruments: [const, rk, rl, re]}
    - {name: energy, residual: E - e - ke*rk - le*rl - ee*re, instruments: [const, rk, rl, re]}
moments:
  valid: [capital, "labour:const", "labour:rl", "labour:re", "energy:const", "energy:re"]
  uncertain: rest
inference:
  targets: [kk, ll, ee]
