likelihood:
  cobaya_deltamap.DeltaMap:
    dataset: dataset/dataset.yaml
theory:
  cobaya_deltamap.FixedCAMB:
sampler:
  mcmc: {max_samples: 60, seed: 0, measure_speeds: false}
output: chain/run
