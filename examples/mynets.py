import torch
from torch import nn


class MyDeepSet(nn.Module):
    def __init__(self, d, outputs, width=32, features=8):
        super().__init__()
        self.phi = nn.Sequential(nn.Linear(d, width), nn.SiLU(), nn.Linear(width, features))
        self.psi = nn.Sequential(nn.Linear(features, width), nn.SiLU(), nn.Linear(width, outputs))

    def forward(self, x):
        return self.psi(self.phi(x).mean(1))


def weighted_mean(features):
    return (features.softmax(1) * features).sum(1)


def huber(residuals):
    return nn.functional.huber_loss(residuals, torch.zeros_like(residuals))
