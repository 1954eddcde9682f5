model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 4}
  solver: {method: heun, dt: 0.2, fused: true}
  optimizer: SGD
  optimizer_args: {momentum: 0.5}
  goal: error < 0.9
  validate_every: 3
  align_every: 4
ensemble:
  seeds: [3, 4]
  lr: [0.02, 0.2]
data:
  class_path: dynlearn.tasks.Tracking
  init_args: {force: 5.0, duration: 2.0}
trainer: {max_steps: 6, log_every_n_steps: 2, enable_progress_bar: false}
