"""A transformer encoder that can stream, because each frame attends only to its neighbours.

    attention(t, s)  =  softmax over s of  q[t] . k[s] / sqrt(d) + bias[s - t],
                        for  t - past <= s <= t + future

Its layers are those of Whisper's encoder, so it can start from that model's weights (whisper.py).
Position embeddings repeat every `period` frames, so a signal may have any length.

Sources: Vaswani and others, "Attention is all you need" (2017); Radford and others, "Robust speech
recognition via large-scale weak supervision" (2022).
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from seqmodels.base.constraints import NonNegativeInt, PositiveInt
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.base.tracing import is_tracing
from seqmodels.features.windows import Window

STRIDE = 3
BLOCK = 64  # the most queries that share one slice of the keys
MASKED = -1e4  # the logit of a key that is out of reach; finite, so that padding gives no NaN


class Transformer(nn.Module, Serialisable):
    """A transformer encoder that maps frames `[B, T, n_inputs]` to `[B, ceil(T / 3), width]`.

    Args:
        n_inputs: The number of features in an input frame.
        width: The dimension of the layers and of the output. Default 384.
        heads: The number of attention heads, which must divide `width`. Default 6.
        hidden: The inner dimension of the feed-forward networks. Default 1536.
        future: For each layer, the number of later frames that a frame attends to. Default
            (3, 2, 2, 2), which is four layers that look 0.27 s ahead in all.
        past: The number of earlier frames that a frame attends to, in each layer. Default 64.
        period: The number of position embeddings. Training starts each clip at a random one.
            Default 100.
    """

    def __init__(
        self,
        n_inputs: int,
        width: PositiveInt = 384,
        heads: PositiveInt = 6,
        hidden: PositiveInt = 1536,
        future: Sequence[NonNegativeInt] = (3, 2, 2, 2),
        past: NonNegativeInt = 64,
        period: PositiveInt = 100,
    ) -> None:
        super().__init__()
        if width % heads:
            raise SeqmodelsError(
                f"a transformer needs heads ({heads}) that divide its width ({width})"
            )
        self.first, self.second = nn.Linear(3 * n_inputs, width), nn.Linear(STRIDE * width, width)
        self.positions = nn.Parameter(torch.empty(period, width).normal_(std=0.1))
        self.layers = nn.ModuleList(Layer(width, heads, hidden, past, ahead) for ahead in future)
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self._subsample(x), (lengths + STRIDE - 1) // STRIDE
        starts = torch.randint_like(lengths, len(self.positions)) if self.training else 0 * lengths
        x = self._add_positions(x, starts[:, None])
        for layer in self.layers:
            x = layer(x, lengths)
        return self.norm(x), lengths

    def windows(self) -> list[Window]:
        """Return the network as a chain of stages with limited context, for one stream."""
        n_seen = 0

        def add_positions(x: Tensor, _: Tensor) -> Tensor:
            nonlocal n_seen
            n_seen += x.shape[1]
            return self._add_positions(x, n_seen - x.shape[1])

        return [
            Window(lambda x, _: self._subsample(x), STRIDE, 1, STRIDE),
            Window(add_positions, 0, 0),
            *(window for layer in self.layers for window in layer.windows()),  # type: ignore[operator]
            Window(lambda x, _: self.norm(x), 0, 0),
        ]

    def _subsample(self, x: Tensor) -> Tensor:
        """Apply two convolutions that span three frames. The second has a stride of three."""
        n_outputs = (x.shape[1] + STRIDE - 1) // STRIDE
        centres = torch.arange(n_outputs * STRIDE, device=x.device).view(n_outputs, STRIDE, 1)
        spliced = pad(x, (0, 0, 1, STRIDE))[:, centres + torch.arange(3, device=x.device)]
        return gelu(self.second(gelu(self.first(spliced.flatten(3))).flatten(2)))

    def _add_positions(self, x: Tensor, start: Tensor | int) -> Tensor:
        places = (start + torch.arange(x.shape[1], device=x.device)) % len(self.positions)
        return x + nn.functional.embedding(places, self.positions)


class Layer(nn.Module):
    """A pre-norm transformer layer: local self-attention, and then a feed-forward network."""

    def __init__(self, width: int, heads: int, hidden: int, past: int, future: int) -> None:
        super().__init__()
        self.heads, self.past, self.future = heads, past, future
        self.attention_norm, self.feed_forward_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.inputs, self.output = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.distance_bias = nn.Parameter(torch.zeros(heads, past + 1 + future))
        self.up, self.down = nn.Linear(width, hidden), nn.Linear(hidden, width)

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        return self._combine(x, self._attend(self._project(x), lengths))

    def windows(self) -> list[Window]:
        """Return the layer in three stages, so that a stream projects each frame only once."""
        width, n_done = self.output.in_features, 0  # inputs that are kept only as context

        def attend(both: Tensor, lengths: Tensor) -> Tensor:
            nonlocal n_done
            first, n_done = n_done, min(self.past, both.shape[1] - self.future)
            attended = self._attend(both[..., width:], lengths, first)
            return torch.cat([both[..., :width], pad(attended, (0, 0, first, 0))], 2)

        return [
            Window(lambda x, _: torch.cat([x, self._project(x)], 2), 0, 0),
            Window(attend, self.past, self.future),
            Window(lambda both, _: self._combine(*both.chunk(2, 2)), 0, 0),
        ]

    def _project(self, x: Tensor) -> Tensor:
        """Return the queries, keys and values `[B, T, 3 * width]`."""
        return self.inputs(self.attention_norm(x))

    def _attend(self, projected: Tensor, lengths: Tensor, first: int = 0) -> Tensor:
        """Return each frame's weighted sum of its neighbours' values, from frame `first` on.

        Queries are taken in N blocks of Q, each with the K keys that they can reach, so that time
        and memory grow linearly with T. The result is `[B, T - first, width]`.
        """
        n_frames, device = projected.shape[1], projected.device
        n_queries = n_frames - first
        if is_tracing():  # `torch.export` would treat a single block as a special case
            size, n_blocks = BLOCK, n_queries // BLOCK + 2
        else:
            n_blocks = -(-n_queries // BLOCK)
            size = -(-n_queries // n_blocks)
        firsts = first + size * torch.arange(n_blocks, device=device)[:, None]
        rows = torch.arange(size, device=device)
        columns = torch.arange(-self.past, size + self.future, device=device)

        def blocks(x: Tensor, times: Tensor) -> Tensor:
            return x[:, :, times.clamp(0, n_frames - 1)]

        q, k, v = projected.unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        times, distances = firsts + columns, columns - rows[:, None] + self.past
        q, k, v = blocks(q * q.shape[3] ** -0.5, firsts + rows), blocks(k, times), blocks(v, times)
        table = pad(self.distance_bias, (1, 1), value=MASKED)
        bias = table[:, 1 + distances.clamp(-1, self.past + self.future + 1)]  # [H, Q, K]
        is_absent = (times < 0) | (times >= lengths[:, None, None])  # [B, N, K]
        logits = q @ k.mT + bias[:, None] + MASKED * is_absent[:, None, :, None]
        frames, summed = torch.arange(n_queries, device=device), logits.softmax(4) @ v
        return summed.permute(0, 2, 3, 1, 4)[:, frames // size, frames % size].flatten(2)

    def _combine(self, x: Tensor, attended: Tensor) -> Tensor:
        x = x + self.output(attended)
        return x + self.down(gelu(self.up(self.feed_forward_norm(x))))
