"""Lie groups, lenses, solvers and uncertainty, on NumPy arrays. Only the names here are public."""

from typing import TYPE_CHECKING

from edgevo.lazy import lazy_exports

if TYPE_CHECKING:
    from edgevo.geometry.alignment import align_points, find_alignment
    from edgevo.geometry.checks import DegenerateError
    from edgevo.geometry.consensus import Consensus, Problem, ransac
    from edgevo.geometry.fundamental import (
        essential_eight_point,
        find_fundamental,
        fundamental_eight_point,
        fundamental_seven_point,
    )
    from edgevo.geometry.homography import decompose_homography, find_homography, fit_homography
    from edgevo.geometry.lie import SE3, SO3, Sim3
    from edgevo.geometry.pnp import AbsolutePose, absolute_pose, pose_p3p
    from edgevo.geometry.pnp_fits import pose_dlt, pose_epnp, pose_sqpnp
    from edgevo.geometry.triangulation import Triangulation, depth_from_disparity, triangulate
    from edgevo.geometry.two_view import (
        TooLittleTranslationError,
        TwoView,
        decompose_essential,
        essential_five_point,
        relative_pose,
    )

__all__ = [
    "SE3",
    "SO3",
    "AbsolutePose",
    "Consensus",
    "DegenerateError",
    "Problem",
    "Sim3",
    "TooLittleTranslationError",
    "Triangulation",
    "TwoView",
    "absolute_pose",
    "align_points",
    "decompose_essential",
    "decompose_homography",
    "depth_from_disparity",
    "essential_eight_point",
    "essential_five_point",
    "find_alignment",
    "find_fundamental",
    "find_homography",
    "fit_homography",
    "fundamental_eight_point",
    "fundamental_seven_point",
    "pose_dlt",
    "pose_epnp",
    "pose_p3p",
    "pose_sqpnp",
    "ransac",
    "relative_pose",
    "triangulate",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "alignment": ("align_points", "find_alignment"),
        "checks": ("DegenerateError",),
        "consensus": ("Consensus", "Problem", "ransac"),
        "fundamental": (
            "essential_eight_point",
            "find_fundamental",
            "fundamental_eight_point",
            "fundamental_seven_point",
        ),
        "homography": ("decompose_homography", "find_homography", "fit_homography"),
        "lie": ("SE3", "SO3", "Sim3"),
        "pnp": ("AbsolutePose", "absolute_pose", "pose_p3p"),
        "pnp_fits": ("pose_dlt", "pose_epnp", "pose_sqpnp"),
        "triangulation": ("Triangulation", "depth_from_disparity", "triangulate"),
        "two_view": (
            "TooLittleTranslationError",
            "TwoView",
            "decompose_essential",
            "essential_five_point",
            "relative_pose",
        ),
    },
)
