experiment:
  question: >-
    Can the three rates of a stiff reaction, nine decades apart and each up to ten times off, be
    found from its trajectory?
  bar: rate_error < 0.05
model:
  system:
    class_path: dynlearn.Robertson
    init_args: {spread: 10.0}
  supervisor:
    class_path: dynlearn.GradientSupervisor
    init_args: {keep_runs: false}
  solver: {method: ros2, dt: 100.0, first_dt: 1.0e-6, fused: true}
  logarithms: [rate]
  optimizer: Adam
  optimizer_args: {betas: [0.9, 0.99]}
  lr: 0.05
  anneal: 0.5
data:
  class_path: dynlearn.tasks.Kinetics
trainer:
  max_steps: 1500
