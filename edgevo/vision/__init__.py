"""Corner detection and tracking on NumPy arrays. Only the names here are public."""

from typing import TYPE_CHECKING

from edgevo.lazy import lazy_exports

if TYPE_CHECKING:
    from edgevo.vision.flow import Flow, track_points
    from edgevo.vision.keypoints import corner_scores, detect_corners

__all__ = ["Flow", "corner_scores", "detect_corners", "track_points"]
__getattr__ = lazy_exports(
    __name__, {"flow": ("Flow", "track_points"), "keypoints": ("corner_scores", "detect_corners")}
)
