# simulate forward from a random Gaussian initial law, drawn anew for each cloud
name: gaussian
centre: 0.0
mean_max: 1.0
std_min: 0.0
std_max: 1.0
