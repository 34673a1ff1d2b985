theory:
  cobaya_deltamap.FixedCAMB: null
likelihood:
  maps:
    class: !!python/name:cobaya_deltamap.plugin.likelihood.DeltaMap ''
    dataset: dataset
    foregrounds:
      synchrotron: power_law
      dust: !!python/name:__main__.Dust ''
sampler:
  mcmc:
    max_samples: 30
    seed: 0
    measure_speeds: false
    callback_function: true
output: run
