_target_: commuters.Commuters
N: 1000
N_T: 24
std0: 0.2
