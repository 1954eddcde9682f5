# For a sheet that is not reciprocal, pass --model.system.transverse 0.2.
experiment:
  question: >-
    Can a sheet of twenty masses and springs turn a push to and fro on one side into a circle on
    the other?
  bar: error <= 0.1
  share: null
model:
  system:
    class_path: dynlearn.SpringNetwork
    init_args:
      nodes: 20
      topology: {class_path: dynlearn.Triangular, init_args: {columns: 5}}
      pins: [0, 4, 15]
      stiffness: {low: 0.7, high: 1.3}
      drag: 0.5
      bounds: {stiffness: [0.05, 4.0]}
  supervisor:
    class_path: dynlearn.EchoSupervisor
    init_args: {eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.1, fused: true}
  optimizer: Adam
  lr: 0.02
  anneal: 0.5
data:
  class_path: dynlearn.tasks.Circle
  init_args: {input: 5, output: 14, amplitude: 0.15, radius: 0.04, omega: 0.5}
trainer:
  max_steps: 600
