# Give the data's folder as --data-root to reproduce, or as --data.root to fit.
experiment:
  question: >-
    Can four layers of leaky units learn MNIST-1D, played as a signal in time, with a causal and
    local rule?
  bar: accuracy >= 0.9
  share: null
  long: true
model:
  system:
    class_path: dynlearn.Layered
    init_args:
      sizes: [1, 64, 64, 64, 64, 10]
      gain: [3.0, 2.5, 2.5, 2.5, 1.0]
      rate: {low: 0.5, high: 2.0}
      output_rate: 0.12
  supervisor:
    class_path: dynlearn.RelaySupervisor
    init_args: {horizon: 8.0, taps: 16, every: 8}
  solver: {method: heun, dt: 0.5, fused: true}
  scorer: {method: rk4, dt: 0.125, fused: true}
  dtype: float32
  optimizer: AdamW
  optimizer_args: {weight_decay: 0.02}
  lr: 0.015
  anneal: 0.8
  validate_every: 250
  align_every: 250
data:
  class_path: dynlearn.tasks.MNIST1DDataModule
  init_args: {shift: 20}
trainer:
  max_steps: 3000
