"""Hard conditions, made from real recordings. They share no code with the simulations that the model trains on."""

import numpy as np
import scipy.signal

from hsjax.data import Recording
from hsjax.data.segments import whole_cycles

RHYTHMS = "alternating", "dropped", "scattered", "premature"
_MARGIN_SECONDS = 0.025


def with_buzz(rng: np.random.Generator, x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Adds 50 or 60 Hz and its harmonics, slightly off pitch and drifting, with the power of the recording."""
    time = np.arange(len(x)) / sample_rate
    hertz = rng.choice([50, 60]) + rng.uniform(-0.2, 0.2) + 0.02 * np.sin(time / 5 + rng.uniform(0, 2 * np.pi))
    orders = np.arange(1, int(min(1000, sample_rate / 2) / hertz.max()) + 1)
    phases = 2 * np.pi * (orders[:, None] * hertz.cumsum() / sample_rate + rng.uniform(size=(len(orders), 1)))
    buzz = orders ** rng.uniform(-1, 0) @ np.sin(phases)
    return x + buzz * x.std() / buzz.std()


def beside_silence(rng: np.random.Generator, x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Adds silence of the recording's length before or after it."""
    return np.pad(x - x.mean(), rng.permutation([0, len(x)]))


def beside_noise(rng: np.random.Generator, x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Adds noise of the recording's length and power before or after it."""
    noise = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=len(x)))
    return np.concatenate(rng.permutation([x - x.mean(), noise * x.std() / noise.std()]))


def clipped(rng: np.random.Generator, x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Clips at 0.3 standard deviations."""
    return np.clip(x - x.mean(), -0.3 * x.std(), 0.3 * x.std())


def with_pops(rng: np.random.Generator, x: np.ndarray, sample_rate: int, *, count: int = 1) -> np.ndarray:
    """Adds bursts of noise anywhere, each 30 ms long and with 30 times the recording's peak."""
    size, out = round(0.03 * sample_rate), x - x.mean()
    peak = np.abs(out).max()
    for at in rng.integers(len(x) - size, size=count):
        out[at : at + size] += 30 * peak * rng.uniform(-1, 1, size)
    return out


def in_bursts(rng: np.random.Generator, x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Repeats a sound's loudest moment in fits of two to four, like coughs, for 5 s over faint noise."""
    loudest = x[max(np.abs(x).argmax() - sample_rate // 20, 0) :]
    out, time = np.zeros(5 * sample_rate), rng.uniform(0, 1)
    while time < 5:
        for _ in range(rng.integers(2, 5)):
            burst = loudest[: round(rng.uniform(0.12, 0.35) * sample_rate)]
            shape = scipy.signal.windows.tukey(len(burst), 0.2) * np.geomspace(1, rng.uniform(0.05, 1), len(burst))
            place = out[round(time * sample_rate) :][: len(burst)]
            place += (rng.uniform(0.4, 1) * shape * burst)[: len(place)]
            time += rng.uniform(0.22, 0.5)
        time += rng.uniform(0.2, 1.5)
    return out + 0.01 * out.std() * rng.normal(size=len(out))


def looped(x: np.ndarray, sample_rate: int, seconds: float) -> np.ndarray:
    """Repeats a recording to `seconds`, and scales it to a standard deviation of 1."""
    return np.resize((x - x.mean()) / x.std(), round(seconds * sample_rate))


def irregular_intervals(rng: np.random.Generator, kind: str, count: int) -> np.ndarray:
    """Returns the seconds between beats in one of the `RHYTHMS`."""
    usual = rng.uniform(0.6, 0.9)
    patterns = {
        "alternating": np.array([0.5, 1.1]),
        "dropped": usual * np.array([1, 1, 2]),
        "scattered": usual * rng.uniform(0.65, 1.45, count),
        "premature": usual * np.array([1, 1, 1, 0.65, 1.35]),
    }
    return np.resize(patterns[kind], count)


def set_in_rhythm(rng: np.random.Generator, recording: Recording, intervals: np.ndarray) -> np.ndarray:
    """Builds a recording with the given intervals between beats, from S1, S2 and diastole of its quietest cycles."""
    rate, rows = recording.sample_rate, recording.segments
    x = scipy.signal.sosfiltfilt(scipy.signal.butter(2, 20, "highpass", fs=rate, output="sos"), recording.audio)
    margin = round(_MARGIN_SECONDS * rate)
    wider = np.array([[-1, 1], [0, 0], [-1, 1], [2, -2]]) * margin // 2
    firsts = np.searchsorted(rows[:, 0], whole_cycles(rows)[:, 0])
    cycles = [[x[max(a, 0) : b] for a, b in (rows[at : at + 4, :2] * rate).astype(int) + wider] for at in firsts]
    # A knock or a cry among them would sound like a further beat.
    cycles = [cycle for cycle in cycles if len(cycle[3]) > 2 * margin]
    cycles = sorted(cycles, key=lambda cycle: np.diff(np.concatenate(cycle[1::2])).std())[: len(cycles) // 3 + 1]
    level = np.median([rest.std() for *_, rest in cycles])

    centres = 0.3 + np.append(0, intervals.cumsum())
    systole = min(0.35 * np.median(intervals) ** 0.55, 0.43, 0.6 * intervals.min())  # From S1 to S2.
    out, at = np.zeros(round((centres[-1] + systole + 0.2) * rate)), 0
    while at < len(out):
        *_, rest = cycles[rng.integers(len(cycles))]
        _blend(out, rest * level / rest.std(), at, margin)
        at += len(rest) - margin
    for centre in centres:
        s1, _, s2, _ = cycles[rng.integers(len(cycles))]
        for sound, time in (s1, centre), (s2, centre + systole):
            _blend(out, sound, max(round(time * rate) - len(sound) // 2, 0), margin)
    return out


def _blend(out: np.ndarray, piece: np.ndarray, at: int, fade: int) -> None:
    """Writes `piece` into `out` with an equal-power cross-fade, so that the joins are inaudible."""
    share = scipy.signal.windows.tukey(len(piece), 2 * fade / len(piece))[: len(out) - at]
    span = slice(at, at + len(share))
    out[span] = np.sqrt(1 - share) * out[span] + np.sqrt(share) * piece[: len(share)]
