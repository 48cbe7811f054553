"""This module defines a small set transformer, after Lee et al. (2019), arXiv:1810.00825."""

from torch import Tensor, nn


class SetTransformer(nn.Module):
    """This network embeds each particle, applies blocks of self-attention, and takes the mean.

    Each block adds to a particle's features what it reads from the others by attention with that
    many `heads`. Time and memory grow as N^2. Unlike the original, it has no layer normalisation,
    which would discard the size of a particle, and it pools by the mean and not by attention.
    """

    def __init__(
        self, d: int, outputs: int, width: int = 16, heads: int = 2, blocks: int = 1
    ) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(d, width), nn.SiLU())
        self.blocks = nn.ModuleList(
            nn.MultiheadAttention(width, heads, batch_first=True) for _ in range(blocks)
        )
        self.head = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs))
        self.field_head = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, d))

    def features(self, x: Tensor) -> Tensor:
        """Map the clouds [batch, N, d] to each particle's features [batch, N, width]."""
        features = self.embed(x)
        for attention in self.blocks:
            features = features + attention(features, features, features, need_weights=False)[0]
        return features

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.features(x).mean(1))

    def field(self, x: Tensor) -> Tensor:
        """Return [batch, N, d]: a function of each particle's features."""
        return self.field_head(self.features(x))
