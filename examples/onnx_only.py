"""Sharpens a pair of any size with an exported pipeline, using only NumPy and ONNX Runtime.

Usage: python onnx_only.py PIPELINE.onnx CUBE.npy GUIDE.npy SHARP.npy
Both arrays are (bands, rows, columns) in their stored units, and cover the same ground.
"""

import json
import sys

import numpy as np
import onnxruntime


def sharpen(path: str, cube: np.ndarray, guide: np.ndarray) -> np.ndarray:
    session = onnxruntime.InferenceSession(path)
    about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    if session.get_inputs()[0].shape[1] != len(cube):
        sys.exit(
            f"{path} takes {about['cube_bands']} band(s), but the cube has {len(cube)}. The "
            "graph of a bundle that was tuned band by band holds one band's weights: export one "
            "for each band with --bands N, and give it that band alone."
        )
    steering = {"shift": np.zeros((1, 2), "f4"), "exposure": np.ones((1, 1), "f4")}  # for --health
    (rows, columns), margin, (down, across) = about["tile"], about["margin"], about["ratio"]

    def with_margin(
        image: np.ndarray, top: int, left: int, scale: tuple[float, float]
    ) -> np.ndarray:
        """One tile, mirrored where it passes the image's edge."""
        for axis, start, side in ((1, top, rows), (2, left, columns)):
            size, by = image.shape[axis], scale[axis - 1]
            at = np.arange(round((start - margin) * by), round((start + side + margin) * by))
            image = image.take(np.minimum(at % (2 * size), (-1 - at) % (2 * size)), axis)
        return image[None].astype(np.float32)

    sharp = np.empty((len(about["output_bands"]), *guide.shape[1:]), np.float32)
    for top in range(0, cube.shape[1], rows):
        for left in range(0, cube.shape[2], columns):
            inputs = {
                "cube": with_margin(cube, top, left, (1, 1)),
                "guide": with_margin(guide, top, left, (down, across)),
            }
            inputs |= steering if len(session.get_inputs()) > 2 else {}
            (tile,), _ = session.run(["sharp", "spectral_error"], inputs)
            y, x = round(top * down), round(left * across)
            target = sharp[:, y : y + tile.shape[1], x : x + tile.shape[2]]
            target[...] = tile[:, : target.shape[1], : target.shape[2]]
    return sharp


if __name__ == "__main__":
    graph, cube_file, guide_file, output = sys.argv[1:]
    np.save(output, sharpen(graph, np.load(cube_file), np.load(guide_file)))
