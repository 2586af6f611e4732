import functools


@functools.cache
def version() -> str:
    from importlib.metadata import version as installed_version  # Slow, and rarely needed.

    return installed_version("allocator")
