experiment:
  bar: error < 1.0
model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 4}
  solver: {method: heun, dt: 0.2, fused: true}
  lr: 0.1
  validate_every: 3
  align_every: 4
data:
  class_path: dynlearn.tasks.Lag
  init_args: {lag: 0.5, force: 5.0, duration: 2.0}
trainer: {max_steps: 6, log_every_n_steps: 2, enable_progress_bar: false}
