experiment:
  bar: error < 0.03  # what `dynlearn test` holds the result to
model:
  system:
    class_path: tanks.Tanks  # from tanks.py, beside this file
    init_args: {nodes: 3}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {eta: 1.0e-3}
  solver: {method: heun, dt: 0.05, fused: true}
  optimizer: Adam
  lr: 0.02
data:
  class_path: dynlearn.tasks.TimeSeries
  init_args:
    files: train.csv
    test_files: test.csv
    forces: {inflow: 0}  # this column is added to dh/dt of node 0
    targets: {level: 2}  # node 2 should follow this column
trainer:
  max_steps: 300
