# Noise is divided by eta, so eta is large here.
experiment:
  question: >-
    On a device with 20% mismatch and noisy readings, does learning in place beat copying over a
    model trained by exact gradient?
  bar: error <= transfer_error / 3
  share: null
  controls:
    transfer: --model.in_situ false --supervisor gradient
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
    init_args: {form: nudge, eta: 0.1, keep_runs: false}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 0.03
  anneal: 0.5
  imperfections:
    - {class_path: dynlearn.Mismatch, init_args: {size: 0.2}}
    - {class_path: dynlearn.MeasurementNoise, init_args: {size: 0.01}}
data:
  class_path: dynlearn.tasks.Lag
  init_args:
    lag: 0.5
    force: 5.0
    duration: 18.84955592153876  # three periods, of which the first is not scored
    settle: 6.283185307179586
trainer:
  max_steps: 3000
