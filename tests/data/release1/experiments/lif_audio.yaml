# Needs recordings: --data.root DIR, or --data.download true. The default speaker is the paper's,
# 12.
experiment:
  question: >-
    Can 20 neurons tell a spoken 'zero' from a 'one', from three frequency bands and two
    examples of each?
  paper: >-
    Test accuracy rises from 0.5 to 0.95, for speaker 12.
  bar: accuracy >= 0.90
  share: null
model:
  system:
    class_path: dynlearn.LIF
    init_args:
      nodes: 20
      topology: {class_path: dynlearn.Dense, init_args: {density: 0.5}}
      weight: {mean: 0.0, std: 1.0}
      beta: {mean: 0.0, std: 1.0}
      leak: {low: 0.0, high: 3.0}
      bounds: {leak: [0.0, 15.0]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.02, fused: true}
  optimizer: Adam
  lr: 0.3
  anneal: 0.5
  validate_every: 250
data:
  class_path: dynlearn.tasks.AudioMNISTDataModule
  init_args:
    digits: [0, 1]
    train_repetitions: 2
    features:
      class_path: dynlearn.tasks.Bands
      init_args: {smoothing: 0.04, centre: 0.3, equalise: true}
    jitter: {shift: 0.01, level: 0.02, blend: true, stretch: 0.1}
    gain: 8000.0
trainer:
  max_steps: 3000
