"""A gauge or a counter, from its samples."""

from collections.abc import Iterable

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

_Samples = Iterable[tuple[list[str], float | None]]


def family_of(name: str, help: str, labels: list[str], samples: _Samples) -> Metric:
    """A name that ends in `_total` is a counter's. A sample with no value is left out."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"allocator_{name}", help, labels=labels)
    for label_values, value in samples:
        if value is not None:
            family.add_metric(label_values, value)
    return family
