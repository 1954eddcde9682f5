data:
  class_path: dynlearn.tasks.Lag
  init_args:
    duration: 2.0
    force: 5.0
    lag: 0.5
model:
  align_every: 0
  lr: 0.03
  optimizer: Adam
  solver:
    dt: 0.1
    fused: true
    method: heun
  supervisor:
    class_path: dynlearn.ProbeSupervisor
    init_args: {}
  system:
    class_path: dynlearn.Linear
    init_args:
      nodes: 4
trainer:
  enable_progress_bar: false
  max_steps: 10
