import numpy as np

from hsjax import transforms


def test_envelope_map_follows_equations_9_and_10(check, rng):
    starts, lengths = np.array([0, 60, 30]), np.array([24, 24, 48])

    def reference(envelope):
        logs = np.log(envelope.reshape(-1, 3).max(axis=1))
        phases = (np.arange(4) + 0.5) / 4
        q = np.stack(
            [np.interp((s + n * phases) / 3, np.arange(40), logs) for s, n in zip(starts, lengths, strict=True)]
        )
        return (q - q.mean()) / np.abs(q - q.mean()).max()

    check(lambda x: transforms.envelope_map(x, starts, lengths, size=4), reference, rng.uniform(0.1, 1, (2, 120)))


def test_overlay_adds_at_loud_phases_and_averages_elsewhere():
    elevated = transforms.elevated_phases(np.array([9.0, 0, 0, 0, 0, 0, 0, 0]), width=0.3)
    assert elevated.tolist() == [True, True, False, False, False, False, False, True]
    fused = transforms.local_overlay(np.full((2, 8), 3.0), np.ones((2, 8)), elevated)
    assert fused.tolist() == [[4, 4, 2, 2, 2, 2, 2, 4]] * 2
