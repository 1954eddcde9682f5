experiment:
  question: Can four neurons, written as a plain nn.Module, follow a sinusoid with a delay?
  bar: error < 0.2
model:
  system:
    class_path: dynlearn.Wrapped
    init_args:
      module: {class_path: own_module.Neurons}  # from own_module.py, beside this file
      nodes: 4
      variables: [v, w]
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.05, fused: true}
  optimizer: Adam
  lr: 0.02
data:
  class_path: dynlearn.tasks.Tracking
  init_args:
    lag: 1.0
    force: 2.0
    duration: 25.132741228718345  # four periods
trainer:
  max_steps: 1000
