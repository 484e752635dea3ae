"""How large a surface may be."""

from collections.abc import Iterable

MAX_VERTICES = 5_000_000
MAX_TRIANGLES = 2 * MAX_VERTICES
MAX_BYTES = 2**31 - 1


def check_counts(vertices: Iterable[int], triangles: Iterable[int] = ()) -> None:
    """Refuse counts above the limits, before anything of that size is allocated."""
    limits = (
        (vertices, MAX_VERTICES, "vertices"),
        (triangles, MAX_TRIANGLES, "triangles"),
    )
    for counts, limit, what in limits:
        for count in map(int, counts):
            if not 0 <= count <= limit:
                raise ValueError(
                    f"it claims {count:,} {what}, and the limit is {limit:,}"
                )
