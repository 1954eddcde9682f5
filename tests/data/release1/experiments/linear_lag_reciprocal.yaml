experiment:
  question: >-
    Does a reciprocal network, taught a lag in one direction, show it in the other as well?
  paper: >-
    The reverse direction has the same lag, untrained.
  bar: error < 0.05 and reverse_error < 0.05
  supervisors:
    trace: --model.lr 0.03
    gradient: --model.lr 0.03
model:
  system:
    class_path: dynlearn.Linear
    init_args:
      nodes: 10
      weight: {mean: 0.0, std: 0.2}
      leak: 3.0
      topology: {class_path: dynlearn.Dense, init_args: {reciprocal: true}}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: clamp, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 0.01
  goal: error < 0.005
data:
  class_path: dynlearn.tasks.Lag
  init_args:
    lag: 1.0
    reverse_lag: 1.0
    force: 5.0
    duration: 18.84955592153876  # three periods, of which the first is not scored
    settle: 6.283185307179586
trainer:
  max_steps: 3000
