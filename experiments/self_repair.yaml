# The twin is frozen just before the cut, so it shows the damage that nothing repairs.
experiment:
  question: >-
    Can ten linear oscillators that are never reset regain their lag after a fifth of their edges
    are cut?
  bar: error < 0.05 and error <= damaged_error / 5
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
    lag: 0.5
    stretch: 1.0
    window: 6.0  # about one period
    freeze_at: 600.0
    events:
      - class_path: dynlearn.Cut
        init_args: {time: 600.0, share: 0.2}
trainer:
  max_steps: 1200
