"""The page, in a real Chromium."""

import contextlib
import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from dynsim import Client
from tests.support.kafka import wait_until
from tests.support.server import Server

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=document.title='taken'>&#" + "long" * 40
QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync no-proxy-server"
)


@pytest.fixture
def browser(tmp_path, monkeypatch):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("THE PAGE WAS NOT TESTED: it needs chromium and chromium-driver")
    monkeypatch.setenv("no_proxy", "*")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = [
        *QUIET.split(),
        f"user-data-dir={tmp_path / 'browser'}",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):  # root cannot have the sandbox
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def wait_for(browser, selector, expected):
    script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)"
    with contextlib.suppress(AssertionError):  # the comparison says more
        wait_until(lambda: browser.execute_script(script, selector) == expected, selector)
    assert browser.execute_script(script, selector) == expected


def enter(browser, **fields):
    for name, text in fields.items():
        (field := browser.find_element(By.NAME, name)).clear()
        field.send_keys(text)
    field.send_keys("\n")


def test_exploring_and_changing_a_users_items(make_app, browser, tmp_path):
    app = make_app("--keep-items")
    app.start()
    app.send([("ada", "blur", 1), (MARKUP, "blur", 1), (MARKUP, "pulp", 1), ("cy", MARKUP, 1)])
    with Client(app.where[1], app_id=app.id) as client:
        client.describe_all([("blur", (), "Blur"), ("pulp", (MARKUP, "pop"), "<b>Pulp</b>")])
    (tmp_path / "key").write_text("a-secret")
    flags = ["--allow-writes", "--api-key-file", tmp_path / "key", "--wait-timeout", "15s"]
    app.ask("users")
    with Server(tmp_path / "log", *app.where, *flags) as server:
        browser.get(f"http://127.0.0.1:{server.ready().port}/")
        wait_until(browser.find_element(By.NAME, "key").is_displayed, "the key's field")
        enter(browser, key="a-secret")
        wait_for(browser, "#popular a", ["Blur", MARKUP, "<b>Pulp</b>"])

        enter(browser, wanted="ada")
        wait_for(browser, "#recommend a", ["<b>Pulp</b>", MARKUP])
        wait_for(browser, "#recommend small", [f"{MARKUP} · pop", "because of Blur", "popular", ""])
        wait_for(browser, "#neighbors a", [MARKUP])
        for width in (1280, 360):
            metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
            assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        enter(browser, tag="pop")
        wait_for(browser, "#recommend a", ["<b>Pulp</b>"])

        enter(browser, added="pulp")
        wait_for(browser, "#items a", ["Blur", "<b>Pulp</b>"])
        wait_for(browser, "#recommend a", [])
        browser.find_elements(By.CSS_SELECTOR, "#items button")[1].click()
        wait_for(browser, "#recommend .new a", ["<b>Pulp</b>"])

        browser.find_element(By.CSS_SELECTOR, "#neighbors a").click()
        wait_for(browser, "#subject", [f"User {MARKUP}"])
        browser.find_element(By.CSS_SELECTOR, "#items a").click()
        wait_for(browser, "#similar-items a", ["<b>Pulp</b>"])
        assert (browser.title, browser.find_elements(By.CSS_SELECTOR, "img, b")) == ("dynsim", [])
        assert [each for each in browser.get_log("browser") if "401" not in each["message"]] == []
