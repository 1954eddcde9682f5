# The error cannot fall much below omega / leak: the output is a node with that leak.
experiment:
  question: >-
    Can ten reciprocally coupled linear oscillators double a displacement, and do so for signals
    that they never saw?
  paper: >-
    The output doubles the training sinusoid, and then a random signal too.
  bar: unseen_error < 0.08
  supervisors:
    trace: --model.lr 2.4
    gradient: --model.lr 2.4
model:
  system:
    class_path: dynlearn.Linear
    init_args:
      nodes: 10
      topology: {class_path: dynlearn.Dense, init_args: {reciprocal: true}}
      weight: {mean: 0.0, std: 0.5}
      leak: 30.0
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: clamp, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.01, fused: true}
  lr: 0.8
  goal: error < 0.036
data:
  class_path: dynlearn.tasks.Amplitude
  init_args:
    gain: 2.0
    duration: 12.566370614359172  # two periods
trainer:
  max_steps: 2000
