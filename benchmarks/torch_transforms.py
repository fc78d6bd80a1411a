"""hsjax's transforms as one would write them in PyTorch, for batches of shape `(recordings, time)`."""

import jax
import torch

_PRODUCTS_AT_ONCE = {"cpu": 1 << 22, "cuda": 1 << 27}  # The bispectrum's, before their mean: 32 MB and 1 GB.


def torch_device() -> str:
    """PyTorch shares JAX's GPU if it can. Every other peer runs on the CPU."""
    return "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"


def finished(result: torch.Tensor) -> torch.Tensor:
    """Waits for a GPU's result, so that a timing includes it."""
    if result.is_cuda:
        torch.cuda.synchronize()
    return result


def mel_spectrogram(x: torch.Tensor, bank: torch.Tensor, *, n_fft: int, hop_length: int) -> torch.Tensor:
    window = torch.hann_window(n_fft, device=x.device)
    spectra = torch.stft(x, n_fft, hop_length, window=window, pad_mode="constant", return_complex=True)
    return bank @ (spectra.real**2 + spectra.imag**2)  # Faster than the usual abs().


def bispectrum(x: torch.Tensor, *, n_fft: int, hop_length: int, n_bins: int) -> torch.Tensor:
    """`2 * n_bins - 1` bins must lie below the Nyquist frequency."""

    def of(spectra: torch.Tensor) -> torch.Tensor:
        low, sums = spectra[..., :n_bins], spectra.conj_physical().unfold(-1, n_bins, 1)[..., :n_bins, :]
        return (low[..., :, None] * low[..., None, :]).mul_(sums).mean(1)

    spectra = torch.fft.rfft(x.unfold(-1, n_fft, hop_length) * torch.hann_window(n_fft, device=x.device))
    rows = max(_PRODUCTS_AT_ONCE[x.device.type] // (spectra.shape[1] * n_bins**2), 1)
    return torch.cat([of(part) for part in spectra.split(rows)])


def gadf(x: torch.Tensor, *, size: int) -> torch.Tensor:
    """`size` must divide the length."""
    means = x.unflatten(-1, (size, -1)).mean(-1)
    low, high = means.aminmax(dim=-1, keepdim=True)
    cos = 2 * (means - low) / (high - low) - 1
    sin = (1 - cos**2).clamp(min=0).sqrt()
    return torch.stack([sin, -cos], -1) @ torch.stack([cos, sin], -2)  # One product writes the image just once.
