import contextlib
import os

import pytest

from tests.support.outside import NoOutsideData
from tests.support.processes import need
from tests.support.site import Site

_SYSTEM_FOLDERS = {"brokers", "cluster", "deploy"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in _SYSTEM_FOLDERS or "browser" in item.fixturenames:
            item.add_marker(pytest.mark.system)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    report = yield
    if report.skipped and os.environ.get("CI") and not call.excinfo.errisinstance(NoOutsideData):
        report.outcome = "failed"
        report.longrepr = f"CI allows a skip only for absent outside data: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch):
    """A developer's own settings must never point a test at a real broker or journal."""
    for name in list(os.environ):
        if name.startswith("ALLOCATOR_") and name not in ("ALLOCATOR_DATASETS", "ALLOCATOR_SEEDS"):
            monkeypatch.delenv(name)
    # Hundreds of commands start here, and each would compile the whole program again.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


@pytest.fixture
def site(tmp_path, request):
    with contextlib.ExitStack() as cleanup:
        yield Site(tmp_path, cleanup, forks=not request.node.get_closest_marker("system"))


@pytest.fixture(params=["embedded", "mosquitto"])
def any_site(site, request):
    if request.param == "mosquitto":
        site.use_mosquitto()
    return site


@pytest.fixture
def browser():
    chromium = need("chromium")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=quiet)
        yield launched
        launched.close()
