"""The status page, in headless Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.site import ADS, arrivals

HOSTILE = "<img src=x onerror=\"document.title='hit'\">"
PHONE = {"width": 375, "height": 700}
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


def shown_cards(page):
    return page.locator("main section:visible > div").evaluate_all("all => all.map(x => x.id)")


def fits_a_phone(page):
    """No sideways scrolling, of the page or of a table, and the certificate is on the screen."""
    wide = "[...document.querySelectorAll('html, .table')].some(x => x.scrollWidth > x.clientWidth)"
    box = page.locator("#proof").bounding_box()
    return not page.evaluate(wide) and box["y"] + box["height"] <= PHONE["height"]


def test_from_no_traffic_to_traffic_to_a_daemon_that_is_gone(site, visit):
    site.configure(ADS + '[pools.jobs]\ndefault = { valuation = "linear" }')
    daemon, client = site.serve(), site.client()
    page = visit(daemon)
    expect(page.locator("#proof")).to_contain_text("No arrivals in this epoch yet")
    assert shown_cards(page) == ["job", "proof", "use", "plans", "users"]
    client.ask(arrivals(300))
    expect(page.locator("#proof")).to_contain_text("of the best allocation in hindsight")
    expect(page.locator("#bounds path")).to_have_count(4)
    expect(page.locator("#users tr")).to_have_count(5)
    expect(page.locator("#decisions")).to_contain_text("r300")

    page.get_by_role("link", name="jobs").click()
    client.ask({"id": HOSTILE, "offers": {HOSTILE: 1}}, pool="jobs")
    client.ask(HOSTILE.encode(), "rejections", pool="jobs")
    for part in "#users", "#decisions", "#rejections":
        expect(page.locator(part)).to_contain_text(HOSTILE)
    page.locator("#decisions button").click()
    expect(page.locator("#why-body")).to_contain_text(f"{HOSTILE} gains 1")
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
    page = visit(daemon, viewport=PHONE, color_scheme="dark")
    expect(page.locator("#users h2")).to_have_text("Users (15 of 10,000)")
    assert fits_a_phone(page)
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
    page = visit(site.serve(), viewport=PHONE)
    expect(page.locator("#proof")).to_contain_text("No arrivals")
    expect(page.locator("#quotas")).to_be_hidden()
    page.get_by_role("link", name="llm").click()
    site.client().ask(
        [{"id": n, "offers": {"m": 41}, "costs": {"dollars": 1}} for n in range(3)], pool="llm"
    )
    for words in "2.00 of 2.50", "one more dollar would have added about 41", f"{HOSTILE}, for m":
        expect(page.locator("#quotas")).to_contain_text(words)
    assert fits_a_phone(page)


def test_a_publisher_finds_the_campaign_that_starves_and_why(site, visit):
    users = "".join(f'users.c{n} = {{ valuation = "budget", budget = 4 }}\n' for n in range(20))
    epoch = 'epoch = { arrivals = 100, timezone = "Asia/Tokyo" }'
    site.configure(f"[pools.ads]\n{epoch}\n{users}", http="arrivals = true")
    daemon = site.serve()
    sent = [{"id": n, "offers": {f"c{n % 19}": 0.71027, "c19": 0.1}} for n in range(157)]
    daemon.post("/api/pools/ads/arrivals", sent)
    page = visit(daemon, viewport=PHONE)
    expect(page.locator("#job")).to_contain_text("1of 20 behind plan")
    expect(page.locator("#job h2")).to_contain_text("JST")
    expect(page.locator("#plans tr").nth(1)).to_have_text("c190 of 40%57%0%behind")
    expect(page.locator("#use path.dashed.blue")).to_have_count(1)
    expect(page.locator("#users")).to_contain_text("2.13 of 4.00")
    expect(page.locator("#epochs")).to_contain_text("100%")
    assert not {"waiting", "busy", "load", "quotas", "rejections"} & set(shown_cards(page))
    assert "c19" not in page.locator("#users").inner_text()
    assert fits_a_phone(page)
    for _ in range(2):
        page.get_by_role("button", name="spent").click()
    expect(page.locator("#users td").first).to_have_text("c19")
    page.get_by_role("button", name="Show more").click()
    expect(page.locator("#users tr")).to_have_count(21)
    page.get_by_label("Explain an id").fill("3")
    page.keyboard.press("Enter")
    expect(page.locator("#why-body")).to_contain_text("c19 gains 0.1; c3 won with a gain of 0.7103")
    page.get_by_role("button", name="Close").click()
    page.get_by_label("Explain an id").fill("none")
    page.keyboard.press("Enter")
    expect(page.locator("#why-body")).to_contain_text("not among the ids remembered")


def test_a_help_desk_sees_who_waits_and_who_is_busy(site, visit):
    ann = 'users.ann = { valuation = "linear", concurrency = 3 }'
    site.configure(f'[pools.ads]\nwait = "1h"\n{ann}', http="arrivals = true")
    daemon = site.serve()
    terms = [{"hold": 0}, {}, {}, {}, {}, {"priority": 2}, {"wait": 0}]
    sent = [{"id": f"t{n}", "offers": {"ann": 1}, **own} for n, own in enumerate(terms)]
    daemon.post("/api/pools/ads/arrivals", sent)
    page = visit(daemon, viewport=PHONE)
    expect(page.locator("#waiting button")).to_have_text(["t5", "t4"])
    assert shown_cards(page)[:5] == ["job", "proof", "waiting", "busy", "load"]
    for part, words in [
        ("#job", "2waiting"),
        ("#job", "1of 1 user full"),
        ("#proof", "which need not wait until a user is free."),
        ("#busy", "annfull3 of 3"),
        ("#busy", "The hold on 1 arrival ran out"),
        ("#users", "3 of 34100%"),
        ("#decisions", "nobody: all were full"),
    ]:
        expect(page.locator(part)).to_contain_text(words)
    assert fits_a_phone(page)
    page.locator("#waiting button").first.click()
    expect(page.locator("#why")).to_contain_text("has 3 open with a concurrency of 3")
