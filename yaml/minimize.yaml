# The maximum of the posterior, written to chains/minimize.minimum.txt.
likelihood:
  cobaya_deltamap.DeltaMap:

theory:
  cobaya_deltamap.FixedCAMB:

sampler:
  minimize:

output: chains/minimize
