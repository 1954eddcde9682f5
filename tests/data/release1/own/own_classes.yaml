model:
  system:
    class_path: pendulums.Pendulums
    init_args: {nodes: 3}
  supervisor:
    class_path: pendulums.Unsteady
  solver: {method: heun, dt: 0.2}
  lr: 0.5
  validate_every: 3
  align_every: 0
data:
  class_path: dynlearn.tasks.Tracking
  init_args: {force: 2.0, duration: 2.0}
trainer: {max_steps: 6, log_every_n_steps: 2, enable_progress_bar: false}
