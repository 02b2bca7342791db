"""EuRoC: a sensor.yaml in each sensor's folder, placing it on the body."""

from pathlib import Path

from edgevo.calibration.document import Section
from edgevo.calibration.formats.common import Size, imu_noises, inverse, kalibr_lens, load
from edgevo.calibration.rig import Camera, Imu, Rig
from edgevo.errors import InputError


def matches(top: Section) -> bool:
    return "T_BS" in top and "intrinsics" in top


def read_file(top: Section, path: Path, size: Size | None) -> Rig:
    """cam0's own file brings its neighbours along."""
    if path.name == "sensor.yaml" and path.absolute().parent.name == "cam0":
        return read(path.absolute().parent.parent)
    return Rig((Camera(kalibr_lens(top, "distortion_coefficients")),))


def read(folder: Path) -> Rig:
    folder = folder / "mav0" if (folder / "mav0").is_dir() else folder
    files = {name: folder / name / "sensor.yaml" for name in ("cam0", "cam1", "imu0")}
    sensors = {name: load(file) for name, file in files.items() if file.is_file()}
    if "cam0" not in sensors:
        raise InputError("this folder has no cam0/sensor.yaml; name the calibration file itself")
    body_from_left = sensors["cam0"].transform("T_BS")
    cameras = [Camera(kalibr_lens(sensors["cam0"], "distortion_coefficients"))]
    if right := sensors.get("cam1"):
        left_from_right = inverse(body_from_left) @ right.transform("T_BS")
        cameras.append(Camera(kalibr_lens(right, "distortion_coefficients"), left_from_right))
    if imu := sensors.get("imu0"):
        return Rig(tuple(cameras), Imu(inverse(imu.transform("T_BS")) @ body_from_left, **imu_noises(imu)))
    return Rig(tuple(cameras))
