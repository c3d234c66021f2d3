"""Pages in headless Chromium."""

import json
import os
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from tests.commands import program

_FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking"
    " disable-component-update disable-sync window-size=1200,900"
)


@contextmanager
def opened(page):
    """Yield the page. Check that it logged no error, needed no network and drew every image."""
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in _FLAGS.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, Service(program("chromedriver"))) as browser:
        browser.get(page.as_uri())
        yield browser
        assert not browser.get_log("browser")
        events = [
            json.loads(entry["message"])["message"] for entry in browser.get_log("performance")
        ]
        sent = [
            event["params"] for event in events if event["method"] == "Network.requestWillBeSent"
        ]
        urls = {
            request["request"]["url"] for request in sent if request["documentURL"] == page.as_uri()
        }
        cards = (page.parent / "group" / "cards").as_uri()
        assert {url for url in urls if not url.startswith(("data:", "blob:", cards))} == {
            page.as_uri()
        }
        assert browser.execute_script(
            "return [...document.images].every(image => image.naturalWidth)"
        )
        assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
    assert page.stat().st_size < 10_000_000
