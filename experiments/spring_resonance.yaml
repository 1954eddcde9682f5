# The masses move together at sqrt(anchor) = 2, whatever the springs, with a quality factor of 6.7.
# At resonance a passive network lags by a quarter period or more, so the target differs from spring_lag's.
experiment:
  question: >-
    Can six lightly damped masses on springs, driven at a resonance, turn a force on one into a
    displacement of another, with a given size and delay?
  bar: error < 0.05
model:
  system:
    class_path: dynlearn.Springs
    init_args:
      nodes: 6
      topology: {class_path: dynlearn.Dense, init_args: {reciprocal: true}}
      stiffness: {low: 0.2, high: 0.6}
      anchor: 4.0
      damping: 0.3
      bounds: {stiffness: [0.0, 10.0]}
  supervisor:
    class_path: dynlearn.EchoSupervisor
    init_args: {eta: 1.0e-3, keep_runs: false}
  solver: {method: rk4, dt: 0.08, fused: true}
  optimizer: Adam
  lr: 0.01
  anneal: 0.5
  align_every: 10
  goal: error < 0.01
data:
  class_path: dynlearn.tasks.Tracking
  init_args:
    signal: {class_path: dynlearn.Sine, init_args: {omega: 2.0}}
    gain: 0.8
    lag: 1.4
    force: 5.0
    duration: 43.982297150257104  # fourteen periods, of which the first ten are not scored
    settle: 31.41592653589793
trainer:
  max_steps: 1000
