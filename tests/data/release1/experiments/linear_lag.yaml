# The leak must suit the lag: a leak of 1 fits the sine and fails on the pulse.
experiment:
  question: >-
    Can ten directed linear oscillators, trained on one sinusoid, delay other signals by the
    same time?
  paper: >-
    The lag holds at a new phase from a random start, and for triangle waves, pulses and
    composite waves.
  bar: error < 0.03 and unseen_error < 0.08
  supervisors:
    trace: --model.optimizer Adam --model.lr 0.01
model:
  system:
    class_path: dynlearn.Linear
    init_args:
      nodes: 10
      weight: {mean: 0.0, std: 0.2}
      leak: 3.0
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 0.03
  goal: error < 0.005
data:
  class_path: dynlearn.tasks.Lag
  init_args:
    lag: 0.5
    force: 5.0
    duration: 18.84955592153876  # three periods, of which the first is not scored
    settle: 6.283185307179586
trainer:
  max_steps: 3000
