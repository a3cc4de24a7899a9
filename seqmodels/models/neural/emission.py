"""Neural acoustic models that are trained on whole utterances, by lattice-free MMI or CTC.

    total(G)  =  log sum_{paths of G} weight(path) * exp(sum_t y[t, u_t])

    lattice-free MMI  maximises  total(numerator) - total(denominator)
    CTC               maximises  total(numerator),  with a log softmax over each frame of y

where

    y[t, u]      is the network's output u (a pdf-id) at frame t, at a third of the features' rate,
    u_t          is the pdf-id of the path's arc at frame t,
    numerator    is the graph of the transcript, and
    denominator  is the graph of all sequences of units, weighted by an n-gram.

The network is an encoder (such as tdnn.py, or the user's) followed by the output layer in this
file. The topologies are in graphs/lf_mmi_topology.py and graphs/ctc.py, and the objectives in
objectives/lattice_free.py and objectives/ctc.py.

Sources: Povey and others, "Purely sequence-trained neural networks for ASR based on lattice-free
MMI" (2016); Graves and others, "Connectionist temporal classification" (2006).
"""

from torch import Tensor, nn

from seqmodels.emissions.base import Emission


class OutputLayer(Emission):
    """The linear output layer of a neural acoustic model, from encoder frames to scores.

    Args:
        n_columns: The number U of scores per frame (Kaldi's pdf-ids).
        n_features: The dimension of the encoder's output.
        normalised: Whether to apply a log softmax, as CTC needs. Otherwise the scores are
            unnormalised, and a second linear layer, `head`, is added for the cross-entropy
            regularisation of lattice-free MMI. Only training uses `head`.
    """

    def __init__(self, n_columns: int, n_features: int, normalised: bool = False) -> None:
        super().__init__()
        self.n_columns, self.n_features, self.normalised = n_columns, n_features, normalised
        self.network = nn.Linear(n_features, n_columns)
        self.head = None if normalised else nn.Linear(n_features, n_columns)
        for value in self.parameters():  # all scores start equal
            nn.init.zeros_(value)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        scores = self.network(x).to(x.dtype)
        return scores.log_softmax(2) if self.normalised else scores

    def frame_context(self) -> tuple[int, int]:
        return 0, 0
