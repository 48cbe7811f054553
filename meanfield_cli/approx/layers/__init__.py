"""The paper's layered networks, fitted by Gauss-Newton or L-BFGS."""
