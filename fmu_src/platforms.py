"""Which platforms an FMU is built for, and where each FMI version keeps their binaries."""

from collections.abc import Iterable

from ..core.compiler import PLATFORMS, this_platform
from ..core.errors import unknown

#: The folders of each platform in FMI 3, in the order of its architectures.
FMI3_FOLDERS = {
    "linux64": ("x86_64-linux",),
    "linux-arm64": ("aarch64-linux",),
    "win64": ("x86_64-windows",),
    "win32": ("x86-windows",),
    "darwin64": ("x86_64-darwin", "aarch64-darwin"),
}
#: FMI 2 has its own names for x86, and since 2.0.4 those of FMI 3 for other processors. Older hosts on
#: Apple silicon look in darwin64, so one binary for both processors stands in both folders.
FMI2_FOLDERS = {name: (name,) for name in PLATFORMS} | {
    "linux-arm64": ("aarch64-linux",),
    "darwin64": ("darwin64", "aarch64-darwin"),
}


def choose_platforms(names: Iterable[str] | str | None) -> list[str]:
    """Return the platforms that `names` mean: each of them, "all", or this machine's for None.

    Raises:
        InputError: A name is unknown.
    """
    wanted = set([names] if isinstance(names, str) else names or ()) or {this_platform()}
    for name in sorted(wanted - {*PLATFORMS, "all"}):
        raise unknown("platform", name, [*PLATFORMS, "all"])
    return [name for name in PLATFORMS if wanted & {name, "all"}]
