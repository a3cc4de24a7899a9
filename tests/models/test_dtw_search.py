import itertools

import numpy as np
import pytest
import soundfile

from seqmodels import dtw_matrix, dtw_search, speak


@pytest.mark.parametrize("distance", ["euclidean", "squared", "manhattan", "cosine"])
@pytest.mark.parametrize("steps", ["symmetric1", "symmetric2", "asymmetric"])
def test_each_match_is_the_cheapest_that_overlaps_no_earlier_match(steps, distance):
    query, series = np.split(np.random.default_rng(0).normal(size=(29, 2)), [4])
    rules = {"steps": steps, "distance": distance, "penalty": 0.3}
    spans = list(itertools.combinations(range(len(series) + 1), 2))
    costs = dtw_matrix([query], [series[a:b] for a, b in spans], **rules)[0].tolist()
    free = dict(zip(spans, costs, strict=True))
    matches = dtw_search(query, series, 4, **rules)
    for start, end, cost in matches:
        assert cost == pytest.approx(min(free.values())) == free[start, end]
        free = {(a, b): value for (a, b), value in free.items() if b <= start or a >= end}
    assert len(matches) == 4


def test_only_warped_copies_of_the_query_cost_less_than_max_cost():
    series = np.random.default_rng(0).normal(3, 0.3, 20_000)
    series[500:560], series[9000:9025] = (np.sin(np.linspace(0, 6, n)) for n in (60, 25))
    matches = dtw_search(np.sin(np.linspace(0, 6, 40)), series, 5, max_cost=5)
    np.testing.assert_allclose(sorted(m[:2] for m in matches), [(500, 560), (9000, 9025)], atol=2)


def test_a_spoken_word_is_found_in_a_recording(tmp_path):
    speech = speak("one seven three nine seven two")
    soundfile.write(tmp_path / "talk.wav", speech.samples, 8000)
    query = speak("seven", seed=5)
    word = query.samples[round(8000 * query.words[0].start) : round(8000 * query.words[0].end)]
    soundfile.write(tmp_path / "word.wav", word, 8000)
    found = sorted(m[:2] for m in dtw_search(tmp_path / "word.wav", tmp_path / "talk.wav", 2))
    expected = [(word.start, word.end) for word in speech.words if word.text == "seven"]
    np.testing.assert_allclose(found, expected, atol=0.08)
