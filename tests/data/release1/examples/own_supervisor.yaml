experiment:
  bar: error < 0.1
model:
  system:
    class_path: dynlearn.Linear
    init_args: {nodes: 10}
  supervisor:
    class_path: own_supervisor.Delayed
    init_args: {delay: 0.2}
  solver: {method: heun, dt: 0.1, fused: true}
  lr: 0.1
data:
  class_path: dynlearn.tasks.Lag
  init_args: {lag: 0.5, force: 5.0, duration: 18.85, settle: 6.28}
trainer:
  max_steps: 300
