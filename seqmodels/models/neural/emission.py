"""A deep network that scores whole sequences, trained by lattice-free MMI or by CTC.

    y[t, u]   =  the network's output for column u, at a third of the features' rate
    total(G)  =  log of the sum, over the paths of a graph G, of exp(sum_t y[t, u_t]) * weight(path)

    lattice-free MMI  maximises  total(transcript) - total(any units, under an n-gram)
    CTC               maximises  total(transcript),  with a softmax over each frame of y

The network is an encoder (tdnn.py, conformer.py, or the user's) and the layer below. The graphs are
in graphs/one_frame.py and graphs/ctc.py, and the objectives in objectives/lattice_free.py and
objectives/ctc.py. Source: Povey and others, "Purely sequence-trained neural networks for ASR based
on lattice-free MMI" (2016).
"""

from torch import Tensor, nn

from seqmodels.emissions.base import Emission


class Outputs(Emission):
    """`normalised` scores are log probabilities. Others have a second `head`, which only training
    reads: it learns each frame's column by cross-entropy, and so steadies the encoder."""

    def __init__(self, n_columns: int, n_features: int, normalised: bool = False) -> None:
        super().__init__()
        self.n_columns, self.n_features, self.normalised = n_columns, n_features, normalised
        self.network = nn.Linear(n_features, n_columns)
        self.head = None if normalised else nn.Linear(n_features, n_columns)
        for value in self.parameters():  # every path starts as likely as any other
            nn.init.zeros_(value)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        scores = self.network(x).to(x.dtype)
        return scores.log_softmax(2) if self.normalised else scores
