# x sigmoid(x): smooth, and the most accurate here
name: silu
z: null
