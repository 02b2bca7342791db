"""What is known of the frame that poses are given in."""

from dataclasses import dataclass


@dataclass
class World:
    has_depths: bool = False  # the points have distances, so motion can be told
    metric: bool = False
    level: bool = False
    scale_guessed: bool = False  # a single camera that has only stood so far: its points' distances are made up
    resets: int = 0
    published: bool = False  # a pose has gone out since the last reset

    def break_off(self) -> None:
        """The next pose will not continue the last."""
        self.resets += self.published
        self.published = False
