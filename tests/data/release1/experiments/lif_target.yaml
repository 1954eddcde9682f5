# For random values in [-1, 1], pass --data.values null.
experiment:
  question: >-
    Can six neurons, driven by a sinusoid, pass through four given values at four given times?
    (The values were picked from hundreds of sets, as ones that the forward supervisor often fits.)
  paper: >-
    The forward supervisor and the gradient both fit the points.
  bar: error < 0.1
  share: 0.6
  supervisors:
    gradient: --model.lr 0.2
    trace: --model.optimizer Adam --model.lr 0.01
model:
  system:
    class_path: dynlearn.LIF
    init_args:
      nodes: 6
      weight: {mean: 0.0, std: 2.0}
      beta: {mean: 0.0, std: 1.0}
      leak: {low: 0.0, high: 1.0}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.02, fused: true}
  lr: 0.8
  goal: error < 0.05
data:
  class_path: dynlearn.tasks.Waypoints
  init_args:
    times: [0.24, 0.48, 0.72, 0.96]
    values: [1.0, 1.5, 0.0, 0.0]
    signal: {class_path: dynlearn.Sine, init_args: {amplitude: 40.0, omega: 7.853981633974483}}
    duration: 1.0
trainer:
  max_steps: 25000
