experiment:
  question: >-
    Can a directed network learn a different lag for each direction, which no reciprocal one
    can?
  paper: >-
    Both lags are learned.
  bar: error < 0.05 and reverse_error < 0.05
  supervisors:
    trace: --model.optimizer Adam --model.lr 0.01
    gradient: --model.optimizer Adam --model.lr 0.01
model:
  system:
    class_path: dynlearn.Linear
    init_args:
      nodes: 10
      weight: {mean: 0.0, std: 0.2}
      leak: 3.0
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: clamp, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 0.02
  align_every: 20
  goal: error < 0.005 and reverse_error < 0.005
data:
  class_path: dynlearn.tasks.Lag
  init_args:
    lag: 0.5
    reverse_lag: 1.0
    train_reverse: true
    force: 5.0
    duration: 18.84955592153876  # three periods, of which the first is not scored
    settle: 6.283185307179586
trainer:
  max_steps: 3000
