# Give the data's folder as --data-root to reproduce, or as --data.root to fit.
experiment:
  question: >-
    Can six layers of leaky units learn MNIST-1D, played as a signal in time, with a causal and
    local rule?
  bar: accuracy >= 0.9
  share: null
  long: true
model:
  system:
    class_path: dynlearn.Layered
    init_args:
      sizes: [1, 32, 52, 52, 52, 52, 52, 10]
      gain: [3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 2.0]
      rate: [4.0, 0.5, 3.0, 1.0]  # fast units resolve a signal, and slow ones remember it
      output_rate: 0.12
  supervisor:
    class_path: dynlearn.RelaySupervisor
    init_args: {horizon: 8.0, taps: 32, every: 16}
  solver: {method: heun, dt: 0.25, fused: true}
  scorer: {method: rk4, dt: 0.125, fused: true}
  dtype: float32
  optimizer: AdamW
  optimizer_args: {weight_decay: 0.02}
  lr: 0.03
  anneal: 0.8
  validate_every: 250
  align_every: 500
data:
  class_path: dynlearn.tasks.MNIST1DDataModule
  init_args: {shift: 4}
trainer:
  max_steps: 5000
