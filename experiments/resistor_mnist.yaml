# Give the data's folder as --data-root to reproduce, or as --data.root to fit.
experiment:
  question: >-
    Can a circuit of resistors and diodes learn to read handwritten digits, by the paper's rule at
    rest?
  bar: accuracy >= 0.966
  share: null
model:
  system:
    class_path: dynlearn.Circuit
    init_args:
      layers: [1570, 100, 20]
      elements:
        - class_path: dynlearn.Diode
          init_args: {threshold: 0.0, resistance: 1.0e-3, width: 0.01}  # nearly ideal
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {eta: 0.1, keep_runs: false}
  solver: {dt: 1.0, fused: true}
  dtype: float32
  optimizer: Adam
  lr: 3.0e-3
  scales: {conductance.0: 0.1}
  anneal: 1.0
  validate_every: 940
  align_every: 0
data:
  class_path: dynlearn.tasks.MNISTDataModule
trainer:
  max_steps: 4700
