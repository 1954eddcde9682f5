# The start is stiff, hence the graded grid. On a chaotic run a small eta blows up.
experiment:
  question: >-
    Can a species that dies out among 50 competitors be given a stable population of 0.5, from
    most starts?
  paper: >-
    The species settles at 0.5 from 83% of random starts.
  bar: error < 0.05 and basin_before <= 0.05 and basin_after >= 0.8
  supervisors:
    trace: --model.lr 0.009
    gradient: --model.lr 0.009
model:
  system:
    class_path: dynlearn.LotkaVolterra
    init_args:
      nodes: 50
      weight: {low: 0.0, high: 2.0}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: clamp, eta: 0.1, keep_runs: false}
  solver: {method: rk4, dt: 0.5, first_dt: 0.005, growth: 1.1, fused: true}
  optimizer: Adam
  lr: 3.0e-3
data:
  class_path: dynlearn.tasks.Fixation
  init_args:
    target: 0.5
    duration: 500.0
    starts: 200
trainer:
  max_steps: 1000
