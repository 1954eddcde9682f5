# Give the data's folder as --data-root to reproduce, or as --data.root to fit.
experiment:
  question: >-
    Can a causal, local rule fit a physical model to the measured levels of two tanks, so that it
    predicts a record that it has not seen?
  bar: rmse <= 0.3
  share: null
model:
  system: {class_path: dynlearn.CascadedTanks}
  supervisor:
    class_path: dynlearn.TraceSupervisor
    init_args: {keep_runs: false}
  solver: {method: heun, dt: 1.0, fused: true}
  learn_start: [upper]
  optimizer: Adam
  optimizer_args: {betas: [0.95, 0.99]}
  lr: 0.04
  anneal: 0.8
  validate_every: 250
  align_every: 100
data:
  class_path: dynlearn.tasks.CascadedTanksDataModule
trainer:
  max_steps: 3000
