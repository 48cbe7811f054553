_target_: herding.Herding
N: 50
N_T: 20
std0: 0.3
top_speed: 0.8
