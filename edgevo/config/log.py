"""The [log] section."""

from dataclasses import dataclass

from edgevo.errors import InputError

IMAGE_CHOICES = ("none", "samples", "all")
MAX_QUOTA_MB = 10_000_000


@dataclass(frozen=True)
class LogConfig:
    images: str = "samples"  # "all" is lossless, and what a replay needs
    quota_mb: int = 4000

    def __post_init__(self) -> None:
        if self.images not in IMAGE_CHOICES:
            raise InputError(f"log.images is {self.images!r}; choose from {', '.join(IMAGE_CHOICES)}")
        if not 1 <= self.quota_mb <= MAX_QUOTA_MB:
            raise InputError(f"log.quota_mb is {self.quota_mb}; give 1 to {MAX_QUOTA_MB}")
