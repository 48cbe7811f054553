# exponential linear unit
name: elu
z: null
