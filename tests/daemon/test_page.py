"""The status page, in headless Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.site import ADS, arrivals

HOSTILE = "<img src=x onerror=\"document.title='hit'\">"
expect.set_options(timeout=30_000)


@pytest.fixture
def visit(browser):
    problems, requests = [], []

    def visit(daemon, **options):
        page = browser.new_page(**options)
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "console",
            lambda message: "Security Policy" in message.text and problems.append(message.text),
        )
        page.on("request", lambda request: requests.append(request.url.startswith(daemon.url)))
        page.goto(daemon.url)
        return page

    yield visit
    assert not problems
    assert all(requests)


def test_from_no_traffic_to_traffic_to_a_daemon_that_is_gone(site, visit):
    site.configure(ADS + '[pools.jobs]\ndefault = { valuation = "linear" }')
    daemon, client = site.serve(), site.client()
    page = visit(daemon)
    expect(page.locator("#meaning")).to_contain_text("No arrivals in this epoch yet")
    client.ask(arrivals(300))
    expect(page.locator("#meaning")).to_contain_text("of the best allocation in hindsight")
    expect(page.locator("#bounds path")).to_have_count(4)
    expect(page.locator("main svg")).to_have_count(5)
    expect(page.locator("#users tr")).to_have_count(5)
    expect(page.locator("#decisions")).to_contain_text("r300")

    page.get_by_role("link", name="jobs").click()
    client.ask({"id": HOSTILE, "offers": {HOSTILE: 1}}, pool="jobs")
    client.ask(HOSTILE.encode(), "rejections", pool="jobs")
    for part in "#users", "#decisions", "#rejections":
        expect(page.locator(part)).to_contain_text(HOSTILE)
    assert (page.locator("img").count(), page.title()) == (0, "allocator")

    daemon.kill()
    expect(page.locator("#state")).to_contain_text("not answering; this is as of")
    expect(page.locator("main")).to_have_class("stale")
    daemon.restart()
    expect(page.locator("#state")).to_have_text("Live")


def test_ten_thousand_users_on_a_dark_phone(site, visit):
    site.configure('[pools.ads]\ndefault = { valuation = "log" }')
    daemon = site.serve()
    site.client().ask(
        [{"id": "x" * 99 + str(n), "offers": {f"{'u' * 60}-{n}": 1 + n}} for n in range(4000)]
    )
    site.client().ask({"id": "wide", "offers": {f"{'u' * 60}-{n}": 1 for n in range(10_000)}})
    page = visit(daemon, viewport={"width": 375, "height": 700}, color_scheme="dark")
    expect(page.locator("#users-title")).to_have_text("Users (top 15 of 10,000)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(16, 21, 28)"
    page.get_by_placeholder("Find a user").fill("U-9999")
    expect(page.locator("#users tr")).to_have_count(2)


def test_the_page_asks_for_the_token(site, visit):
    page = visit(site.serve(env={"ALLOCATOR_HTTP_TOKEN": "s3cret"}))
    for token, state in ("guess", "That token is wrong"), ("s3cret", "Live"):
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("#state")).to_have_text(state)


def test_quotas_have_a_card_only_where_there_are_any(site, visit):
    name = json.dumps(HOSTILE)
    quotas = f"[pools.llm.quotas]\ndollars = {{ amount = 2.5 }}\n{name} = {{ each = 9 }}\n"
    site.configure(f'{ADS}[pools.llm]\ndefault = {{ valuation = "linear" }}\n{quotas}')
    page = visit(site.serve(), viewport={"width": 375, "height": 700})
    expect(page.locator("#meaning")).to_contain_text("No arrivals")
    expect(page.locator("#quotas-card")).to_be_hidden()
    page.get_by_role("link", name="llm").click()
    site.client().ask(
        [{"id": n, "offers": {"m": 41}, "costs": {"dollars": 1}} for n in range(3)], pool="llm"
    )
    for words in "2 of 2.5", "one more dollar would have added about 41", f"{HOSTILE}, for m":
        expect(page.locator("#quotas")).to_contain_text(words)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
