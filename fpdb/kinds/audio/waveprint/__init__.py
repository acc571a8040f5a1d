"""The method "waveprint": segments of a spectrogram on the MinHash index. `method.py` is the way in."""
