"""The simulator that the findings model learns from: real and synthetic hearts, with sounds and murmurs added.

It works on waveforms at 2 kHz, since a click and a split lie closer together than short-time spectra resolve.
Slow changes, such as an envelope, have a value for each step of 5 ms.
"""

FINDINGS = "s3", "s4", "click", "opening_snap", "systolic_murmur", "diastolic_murmur"
BRIEF_SOUNDS = FINDINGS[:4]
