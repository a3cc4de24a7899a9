import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from seqmodels import plots


def test_a_posteriorgram_with_more_states_than_pixels_shows_each_frames_peak():
    figure = Figure((8, 3), layout="constrained")
    posteriors = np.eye(900)[np.random.default_rng(0).integers(20, 880, 40)]
    ax = plots.posteriorgram(posteriors, ax=figure.subplots())
    (canvas := FigureCanvasAgg(figure)).draw()
    red = np.asarray(canvas.buffer_rgba())[::-1, :, 0]
    inside = red[int(ax.bbox.y0) + 3 : int(ax.bbox.y1) - 2]
    middles = ax.bbox.x0 + ax.bbox.width * (np.arange(40) + 0.5) / 40
    assert (inside[:, middles.astype(int)].min(0) < 50).all()
