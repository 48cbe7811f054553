"""mfsolve ui, in a real browser."""

import os
import shutil
import signal

import psutil
import pytest
from selenium import webdriver
from selenium.common import WebDriverException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait
from support import TINY, answers, finish, free_port, wait_for

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--window-size=1600,1200"),
    *("--disable-dev-shm-usage", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
)


@pytest.fixture
def browser(tmp_path):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        reason = "chromium and chromedriver are not on PATH (Debian: chromium, chromium-driver)"
        (pytest.fail if os.environ.get("MFSOLVE_REQUIRE_BROWSER") else pytest.skip)(reason)
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    for flag in (*FLAGS, *as_root, f"--user-data-dir={tmp_path / 'profile'}"):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.mark.slow
def test_a_sweep_can_be_browsed_compared_and_plotted(work, browser):
    work.ok("-m", *TINY, "N=4,8", "N_T=2,3")
    port = free_port()
    server = work.start("ui", "--port", port)
    address = next(word for word in server.stdout.readline().split() if word.startswith("http"))
    wait_for(lambda: answers(port), server)
    workers = psutil.Process(server.pid).children(recursive=True)
    sockets = [socket for worker in workers for socket in worker.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
    assert "another with --port" in work.run("ui", "--port", port).err

    def until(condition):
        return WebDriverWait(browser, 90, ignored_exceptions=[WebDriverException]).until(
            lambda _: condition()
        )

    def click(path):
        until(lambda: browser.find_element(By.XPATH, path).click() or True)

    def choose(axis, metric):
        click(f"//*[@id='{axis}-axis-selector']")
        click(f"(//*[@role='option'][normalize-space()='{metric}'])[last()]")

    def plotted():
        plot = "Array.from(document.querySelectorAll('.js-plotly-plot')).find(p => p.data[0].x)"
        # Some versions of MLflow draw one trace, and others one for each run.
        points = f"{plot}.data.flatMap(t => t.x.map((x, n) => [x, t.y[n]]))"
        return sorted((float(x), float(y)) for x, y in browser.execute_script(f"return {points}"))

    browser.get(address)
    click("//*[@role='row'][.//*[starts-with(text(), 'sweep ')]]//button")
    names = [f"N={N} N_T={steps}" for N in (4, 8) for steps in (2, 3)]
    until(lambda: all(name in browser.page_source for name in names))
    value = next(run for run in work.runs() if run.info.run_name == names[0]).data.metrics["value"]
    page = until(lambda: browser.find_element(By.TAG_NAME, "body").text)
    assert all(text in page for text in ("value_error", "status", str(value)[:4]))
    assert "Model registry" in page  # which the view for language models lacks
    pair = (names[0], names[3])
    for name in pair:
        click(f"//*[@role='row'][.//*[text()='{name}']]//input[@type='checkbox']")
    click("//*[self::button or self::a][normalize-space()='Compare']")
    until(lambda: "Comparing 2 Runs" in browser.find_element(By.TAG_NAME, "body").text)
    click("//*[text()='Scatter Plot']")
    choose("y", "rel_error")
    metrics = [run.data.metrics for run in work.runs() if run.info.run_name in pair]
    for key in ("N", "N_T"):
        choose("x", key)
        wanted = sorted((values[key], values["rel_error"]) for values in metrics)
        until(lambda wanted=wanted: plotted() == wanted)

    server.send_signal(signal.SIGINT)
    assert finish(server).code == 0 and not answers(port)
