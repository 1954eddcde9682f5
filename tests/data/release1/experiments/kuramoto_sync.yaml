# The nudge form fails on this task.
experiment:
  question: >-
    Can 100 oscillators, whose own frequencies average zero, learn to turn together at frequency
    1?
  paper: >-
    Nearly all oscillators synchronise at the target frequency.
  bar: order > 0.95 and frequency within 0.03 of 1
  supervisors:
    trace: --model.lr 0.003
    gradient: --model.optimizer Adam --model.lr 0.01
model:
  system:
    class_path: dynlearn.Kuramoto
    init_args:
      nodes: 100
      topology: {class_path: dynlearn.Planar, init_args: {degree: 4.62}}
      weight: 0.0
      omega: {mean: 0.0, std: 1.0}
      bounds: {weight: [0.0, 6.0]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: clamp, eta: 0.1, keep_runs: false}
  solver: {method: heun, dt: 0.031415926535897934, fused: true}
  lr: 1.0e-3
  goal: order > 0.975 and frequency within 0.01 of 1
data:
  class_path: dynlearn.tasks.Synchronisation
  init_args:
    frequency: 1.0
    periods: 5.0
trainer:
  max_steps: 3000
