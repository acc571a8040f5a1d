#!/usr/bin/env python3
"""Real bit codes for the benchmarks, as packed rows in three .npy files.

    embeddings  384 sign bits of all-MiniLM-L6-v2, for the one-line description of each Debian package
    orb         256-bit ORB descriptors of the photographs in PHOTOS
    phash       64-bit pHashes of random details of the same photographs

It needs `apt-get update`, and the packages onnxruntime, tokenizers 1, huggingface_hub and
opencv-python-headless. It takes about eight minutes on one core, and keeps files that are already there.
"""

import argparse
import subprocess
from pathlib import Path

import numpy as np

MODEL = "Xenova/all-MiniLM-L6-v2"
CODES_PER_PHOTO = 1100


def descriptions():
    listing = subprocess.run(["apt-cache", "dumpavail"], capture_output=True, text=True, check=True).stdout
    fields = (line.partition(": ") for line in listing.splitlines())
    return sorted({text for field, _, text in fields if field == "Description"})


def embeddings(_photos):
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.padding = None
    tokenizer = tokenizer.compile()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"), options)
    by_length = {}  # Texts of one length need no padding.
    for text in descriptions():
        tokens = tokenizer.encode(text).ids
        by_length.setdefault(len(tokens), []).append(tokens)
    for texts in by_length.values():
        for start in range(0, len(texts), 32):
            ids = np.array(texts[start : start + 32])
            inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}
            yield np.packbits(model.run(None, inputs)[0].mean(axis=1) > 0, axis=1)


def grey_photos(folder):
    import cv2

    cv2.setNumThreads(1)
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".jpg", ".jpeg", ".png"):
            photo = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
            scale = min(640 / max(photo.shape), 1)
            yield cv2.resize(photo, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def orb(photos):
    import cv2

    detector = cv2.ORB_create(CODES_PER_PHOTO, fastThreshold=5)
    described = (detector.detectAndCompute(photo, None)[1] for photo in grey_photos(photos))
    return (codes for codes in described if codes is not None)


def phash(photos):
    import cv2

    random = np.random.default_rng(0)
    cosines = np.cos(np.pi * np.outer(np.arange(8), np.arange(32) + 0.5) / 32).astype(np.float32)
    for photo in grey_photos(photos):
        square = cv2.resize(photo, (256, 256), interpolation=cv2.INTER_AREA)
        sizes = random.integers(32, 128, (CODES_PER_PHOTO, 2))
        boxes = np.hstack([random.integers(256 - sizes), sizes]).tolist()
        details = np.array([cv2.resize(square[y : y + h, x : x + w], (32, 32)) for x, y, w, h in boxes])
        low = (cosines @ details @ cosines.T).reshape(-1, 64)
        yield np.packbits(low > np.median(low, axis=1, keepdims=True), axis=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path, metavar="PHOTOS")
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for make in (orb, phash, embeddings):
        if not (path := arguments.folder / f"{make.__name__}.npy").exists():
            codes = np.concatenate(list(make(arguments.photos)))
            np.save(path, codes)
            print(f"{path}: {len(codes):,} codes of {8 * codes.shape[1]} bits", flush=True)
