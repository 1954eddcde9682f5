# A free oscillator has no fixed phase, so the cost is on relative phases and not against a clock.
experiment:
  question: >-
    Can four coupled oscillators learn the phase offsets of a walk, and fall into it from any start?
  bar: phase_error <= 0.1
  share: null
model:
  system:
    class_path: dynlearn.StuartLandau
    init_args:
      nodes: 4
      omega: {mean: 1.0, std: 0.05}
      bounds: {weight: [-0.3, 0.3], quadrature: [-0.3, 0.3]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {eta: 1.0e-3, keep_runs: false}
  solver: {method: heun, dt: 0.1, fused: true}
  optimizer: Adam
  lr: 0.01
  anneal: 0.5
data:
  class_path: dynlearn.tasks.Gait
trainer:
  max_steps: 400
