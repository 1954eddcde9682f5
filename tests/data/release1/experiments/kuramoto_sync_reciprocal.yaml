# The control for kuramoto_sync: it passes by failing to reach the frequency. With the wrapped
# clamp of that experiment it does not lock at all.
experiment:
  question: >-
    Is a reciprocal network held to the mean of its own frequencies, whatever it is taught?
  paper: >-
    It synchronises, but at the mean natural frequency and not at the target.
  bar: mean_velocity_gap < 1e-6 and frequency beyond 0.5 of 1
  supervisors:
    gradient: --model.lr 0.0003
model:
  system:
    class_path: dynlearn.Kuramoto
    init_args:
      nodes: 100
      topology: {class_path: dynlearn.Planar, init_args: {degree: 4.62, reciprocal: true}}
      weight: 0.0
      omega: {mean: 0.0, std: 1.0}
      bounds: {weight: [0.0, 4.0]}
  supervisor:
    class_path: dynlearn.ForwardSupervisor
    init_args: {form: clamp, eta: 0.1, keep_runs: false}
  solver: {method: heun, dt: 0.031415926535897934, fused: true}
  lr: 1.0e-4
data:
  class_path: dynlearn.tasks.Synchronisation
  init_args:
    frequency: 1.0
    periods: 5.0
    wrapped: false
trainer:
  max_steps: 1500
