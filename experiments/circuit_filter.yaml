experiment:
  question: >-
    Can a network of resistors and capacitors learn a filter with a given attenuation and delay?
  bar: error < 0.05
  supervisors:
    trace: --model.lr 0.09
    gradient: --model.lr 0.09
model:
  system:
    class_path: dynlearn.RCCircuit
    init_args:
      nodes: 8
      topology: {class_path: dynlearn.Dense, init_args: {reciprocal: true}}
      conductance: {low: 0.1, high: 0.5}
      leak: 0.1
      bounds: {conductance: [0.0, 4.0]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 0.03
  align_every: 10
  goal: error < 0.01
data:
  class_path: dynlearn.tasks.Tracking
  init_args:
    gain: 0.6
    lag: 0.6
    duration: 25.132741228718345  # four periods, of which the first two are not scored
    settle: 12.566370614359172
trainer:
  max_steps: 1500
