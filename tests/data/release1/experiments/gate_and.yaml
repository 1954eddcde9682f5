# The output is nudged in the second half of the run only. Training past the goal can undo the
# gate.
experiment:
  question: >-
    Can ten reacting species compute AND?
  paper: >-
    The output settles at the right level for every row of the table.
  bar: worst_error < 0.15
  supervisors:
    trace: --model.optimizer Adam --model.lr 0.01
    gradient: --model.optimizer Adam --model.lr 0.001
model:
  system:
    class_path: dynlearn.MichaelisMenten
    init_args:
      nodes: 10
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: nudge, eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.05, fused: true}
  lr: 0.25
  goal: worst_error < 0.12
data:
  class_path: dynlearn.tasks.TruthTable
  init_args:
    table: [0, 0, 0, 1]
trainer:
  max_steps: 5000
