# The perturbation control makes as many runs as the probe does.
experiment:
  question: >-
    Can a sheet whose springs pull differently in their two directions learn to move as another
    does, with no model of its response?
  bar: error <= 0.03 and error <= perturbation_error / 4
  share: null
  controls:
    perturbation: --supervisor perturbation
model:
  system:
    class_path: dynlearn.Springs
    init_args: &sheet
      nodes: 25
      topology: {class_path: dynlearn.Square, init_args: {columns: 5, reciprocal: false}}
      stiffness: {median: 0.7, spread: 0.5}
      anchor: 0.3
      damping: 0.4
      bounds: {stiffness: [0.02, 4.0]}
  supervisor:
    class_path: dynlearn.ProbeSupervisor
    init_args: {keep_runs: false}
  solver: {method: heun, dt: 0.1, fused: true}
  optimizer: Adam
  optimizer_args: {betas: [0.9, 0.95]}
  lr: 0.03
  anneal: 1.0
data:
  class_path: dynlearn.tasks.Imitation
  init_args:
    teacher: {class_path: dynlearn.Springs, init_args: *sheet}
    inputs: [0, 20]
    outputs: [4, 24]
    duration: 25.6
    frequencies: [0.2, 1.2]
trainer:
  max_steps: 600
