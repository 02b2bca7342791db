import cv2
import numpy as np


def texture(width=320, height=240, seed=0, sigmas=(1.5, 4, 10)):
    """Noise with detail at several scales, as floats from about 30 to 220."""
    rng = np.random.default_rng(seed)
    image = sum(sigma * cv2.GaussianBlur(rng.normal(size=(height, width)), (0, 0), sigma) for sigma in sigmas)
    return 125 + 32 * (image - image.mean()) / image.std()


def as_bytes(image):
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)
