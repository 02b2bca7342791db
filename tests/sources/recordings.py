"""Tiny recordings, and rigs to go with them."""

import cv2
import numpy as np

from edgevo import Camera, Imu, Lens, Rig
from edgevo.calibration.rig_file import write_rig

WIDTH, HEIGHT, COUNT = 96, 64, 12
START_NS = 1_700_000_000_000_000_001  # more digits than a float holds
TIMES_NS = [START_NS + i * 50_000_000 for i in range(COUNT)]
IMU_TIMES_NS = list(range(START_NS - 1_498_000_000, TIMES_NS[-1] + 100_000_000, 5_000_000))


def image(index, side=0):
    noise = np.random.default_rng((index, side)).integers(0, 256, (HEIGHT // 8, WIDTH // 8), np.uint8)
    return cv2.resize(noise, (WIDTH, HEIGHT), interpolation=cv2.INTER_CUBIC)


def rig(cameras=1, size=(WIDTH, HEIGHT), imu=False, **more):
    lens = Lens("pinhole", *size, size[0], size[0], (size[0] - 1) / 2, (size[1] - 1) / 2)
    left_from_right = np.eye(4)
    left_from_right[0, 3] = 0.1
    return Rig((Camera(lens), Camera(lens, left_from_right))[:cameras], Imu(np.eye(4)) if imu else None, **more)


def calibration(folder, *args, capture=None, **more):
    folder.mkdir(exist_ok=True)
    write_rig(rig(*args, **more), folder / "camera.yaml", capture)
    return folder / "camera.yaml"


def write_image(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix.lower(), pixels)[1].tobytes())


def euroc(folder):
    calibration(folder, 2, imu=True)
    for side in range(2):
        for i, time_ns in enumerate(TIMES_NS):
            write_image(folder / f"mav0/cam{side}/data/{time_ns}.png", image(i, side))
        rows = "".join(f"{time_ns},{time_ns}.png\n" for time_ns in TIMES_NS)
        (folder / f"mav0/cam{side}/data.csv").write_text("#timestamp [ns],filename\n" + rows)
    (folder / "mav0/imu0").mkdir()
    header = ",".join(f"{kind}_RS_S_{axis}" for kind in "wa" for axis in "xyz")
    rows = "".join(f"{time_ns},0.1,0.2,0.3,{i}.5,-2.5,9.81\n" for i, time_ns in enumerate(IMU_TIMES_NS))
    (folder / "mav0/imu0/data.csv").write_text(f"#timestamp [ns],{header}\n{rows}")
    return folder


def content(source):
    """All that the odometry would be given."""
    return [
        (
            frame.time_ns,
            [one.tobytes() for one in frame.images],
            frame.imu and [a.tolist() for a in vars(frame.imu).values()],
        )
        for frame in source
    ]
