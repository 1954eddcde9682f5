# The twin learns through the first cycle of the drift, and is frozen at the mean lag.
experiment:
  question: >-
    Can ten linear oscillators that are never reset keep up with a lag that drifts between
    0.3 and 0.8?
  bar: error <= frozen_error / 1.6667
  share: null
  controls:
    trace: --supervisor trace
    forward: --supervisor forward
model:
  system:
    class_path: dynlearn.Linear
    init_args:
      nodes: 10
      weight: {mean: 0.0, std: 0.2}
      leak: 3.0
  supervisor:
    class_path: dynlearn.RelaySupervisor
    init_args: {horizon: 2.0, taps: 10}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 3.0
data:
  class_path: dynlearn.tasks.TrackingStream
  init_args:
    force: 5.0
    lag: 0.55
    drift:  # a cycle takes a hundred periods of the signal
      class_path: dynlearn.Sine
      init_args: {amplitude: 0.25, omega: 0.01}
    stretch: 1.0
    freeze_at: 628.0
trainer:
  max_steps: 1885
