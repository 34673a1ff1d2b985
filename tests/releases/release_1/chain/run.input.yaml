theory:
  cobaya_deltamap.FixedCAMB: null
likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: dataset/dataset.yaml
sampler:
  mcmc:
    max_samples: 60
    seed: 0
    measure_speeds: false
output: run
