# x sigmoid(x), which is smooth and usually the most accurate
name: silu
z: null
