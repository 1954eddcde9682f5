# The drive is below resonance; near it the forward supervisor does not learn this task.
# For springs that are not reciprocal, pass --model.system.topology.reciprocal false.
experiment:
  question: >-
    Can six damped masses on springs turn a force on one into a displacement of another, with a
    given size and delay?
  bar: error < 0.05
  supervisors:
    trace: --model.lr 6
    gradient: --model.lr 6
model:
  system:
    class_path: dynlearn.Springs
    init_args:
      nodes: 6
      topology: {class_path: dynlearn.Dense, init_args: {reciprocal: true}}
      stiffness: {low: 0.2, high: 0.6}
      anchor: 4.0
      damping: 1.5
      bounds: {stiffness: [0.0, 10.0]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.04, fused: true}
  lr: 2.0
  align_every: 10
  goal: error < 0.01
data:
  class_path: dynlearn.tasks.Tracking
  init_args:
    gain: 0.4
    lag: 0.6
    force: 5.0
    duration: 25.132741228718345  # four periods, of which the first two are not scored
    settle: 12.566370614359172
trainer:
  max_steps: 1000
