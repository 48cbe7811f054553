# hyperbolic tangent
name: tanh
z: null
