# sample random Gaussian mixtures at every time step (the paper's Algorithm 3)
name: mixture
centre: 0.0
mean_max: 1.0
std_min: 0.0
std_max: 1.0
components: 5
