import numpy as np
import pytest

import jaxcp

BITS, FER = 239**2, 1e-3


def intervals(bursts):
    """Of runs that each ended on their last bad frame, in wrong bits for each true bad frame."""
    random, bad = np.random.default_rng(1), bursts.shape[1]
    for errors in bursts:
        frames = bad + int(random.negative_binomial(bad, FER))
        counts = jaxcp.Counts(frames, frames * BITS, int(errors.sum()), bad, int(errors @ errors))
        yield np.array(counts.ber_interval()) * BITS / FER


@pytest.mark.parametrize("bad", [30, 100, 1000])
@pytest.mark.parametrize(("share", "heavy"), [(0.02, 1000), (0.005, 1500), (0.1, 300)])
def test_the_ber_interval_covers_rare_heavy_frames(bad, share, heavy):
    bursts = np.where(np.random.default_rng(0).random((400, bad)) < share, heavy, 9)
    truth = share * heavy + (1 - share) * 9
    assert np.mean([low <= truth <= high for low, high in intervals(bursts)]) >= 0.92  # of 400 runs


def test_it_stays_narrow_in_the_waterfall():
    ends = np.array(list(intervals(np.random.default_rng(0).geometric(1 / 500, (400, 100)))))
    assert 0.93 <= np.mean((ends[:, 0] <= 500) & (ends[:, 1] >= 500)) <= 0.99
    assert np.median(ends[:, 1] / ends[:, 0]) < 1.9
