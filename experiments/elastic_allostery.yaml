experiment:
  question: >-
    Can a network of a hundred springy masses learn, by clamping, to stretch one pair of them when a
    distant pair is pulled apart?
  bar: error < 0.05
  share: 0.8
model:
  system:
    class_path: dynlearn.SpringNetwork
    init_args:
      nodes: 100
      topology: {class_path: dynlearn.Planar, init_args: {degree: 5.4, reciprocal: true}}  # with fewer, a corner may dangle
      stiffness: 1.0
      bounds: {stiffness: [0.02, 10.0]}  # softer springs would let it buckle
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {eta: 1.0e-3, form: clamp, keep_runs: false}
  solver: {dt: 1.0, fused: true}
  logarithms: [stiffness]
  optimizer: Adam
  optimizer_args: {eps: 1.0e-14}
  lr: 0.05
  anneal: 0.5
  goal: error < 0.01
  validate_every: 5
data:
  class_path: dynlearn.tasks.ElasticAllostery
  init_args: {strain: 1.0e-3}
trainer:
  max_steps: 300
