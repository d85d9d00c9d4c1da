"""The replay, in a browser."""

import numpy as np
import pytest
from playwright.sync_api import expect

import dtmec_ray
from tests.support.browser import open_page
from tests.support.helpers import cli

SLOTS = 30


@pytest.fixture(scope="module")
def instance():
    return dtmec_ray.instance("fleet", slots=SLOTS)


def shown_task(page):
    rows = page.locator("#task tbody tr").all()
    return {row.locator("th").inner_text(): row.locator("td").all_inner_texts() for row in rows}


def assert_shows(page, plans, slot, user):
    shown = shown_task(page)
    for side, plan in enumerate(plans):
        in_slot = plan[plan["slot"] == slot]
        task = in_slot.iloc[user]
        for label, value in (
            ("energy (J)", task["energy_j"]),
            ("latency (s)", task["latency_s"]),
            ("power (W)", task["tx_power_w"]),
            ("CPU (GHz)", task["cpu_hz"] / 1e9),
        ):
            assert float(shown[label][side] or "nan") == pytest.approx(value, rel=1e-3, nan_ok=True)
        assert shown["missed"][side] == ("yes" if task["missed"] else "no")
        server = "" if task["mode"] == "local" else f" {np.nanmax([task['device'], task['uav']]):.0f}"
        words = {"local": "local", "device": "on device", "uav": "on UAV", "relay": "relayed by UAV"}
        assert shown["runs"][side] == words[task["mode"]] + server
        assert page.locator(f"#map-{side} .miss[display=inline]").count() == in_slot["missed"].sum()
        assert page.locator(f"#map-{side} .link:not([d=''])").count() == (in_slot["mode"] != "local").sum()


def test_the_slider_the_pointer_the_curve_and_the_keys_show_the_plan(instance, tmp_path):
    explanation = dtmec_ray.explain(instance, "hover", html=tmp_path / "replay.html")
    plans = [dtmec_ray.solve(instance, policy).plan for policy in ("hover", "optimal")]
    so_far_j = explanation.by_slot["route_j"].cumsum()
    slot, user = plans[0].loc[plans[0]["missed"] & (plans[0]["slot"] > 0), ["slot", "user"]].iloc[0]
    with open_page("about:blank") as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "replay.html").as_uri())
        assert f"{explanation.summary['objective_j']:,.1f} J" in page.inner_text("#headline")

        page.fill("#slot", str(slot))
        page.locator("#map-0 .user").nth(user).hover()
        assert_shows(page, plans, slot, user)
        assert page.inner_text("#route_j .so-far") == f"{so_far_j[slot]:,.1f}"

        # The curve's own tick for slot 20 is the place to click.
        page.locator("#curve text", has_text="20").filter(has_not_text="J").click()
        assert page.inner_text("#now") == "Slot 20"
        assert page.inner_text("#route_j .so-far") == f"{so_far_j[20]:,.1f}"

        page.focus("#play")
        for key in ("Tab", "ArrowRight", "Tab", "Home", "ArrowDown"):
            page.keyboard.press(key)
        assert_shows(page, plans, 21, 1)

        page.click("#play")
        expect(page.locator("#now")).to_have_text(f"Slot {SLOTS - 1}", timeout=60_000)
        expect(page.locator("#play")).to_have_text("Play")
        assert page.inner_text("#route_j .so-far") == page.inner_text("#route_j .in-all")
        page.press("#slot", " ")
        expect(page.locator("#play")).to_have_text("Pause")
        assert (len(requests), errors) == (1, [])


@pytest.mark.figures
def test_names_stay_text_in_the_page_and_in_a_notebook(tmp_path):
    name = '<img src=x onerror=alert(1)>"&amp;{{ 1 }}.csv'
    instance = dtmec_ray.instance(slots=1, out=tmp_path / "one.json")
    dtmec_ray.solve(instance, "myopic").plan.iloc[:, :8].to_csv(tmp_path / name, index=False)
    assert cli("explain", tmp_path / "one.json", "--plan", tmp_path / name, "--html", tmp_path / "r.html").code == 0
    with open_page((tmp_path / "r.html").as_uri()) as page:
        assert (page.inner_text("h1"), page.locator("img").count()) == (f"Replay of {name}", 0)
        assert float(shown_task(page)["energy (J)"][0]) > 0  # The plan left it to the audit.
    with open_page("about:blank") as page:
        page.set_content(dtmec_ray.explain(instance, plan=tmp_path / name)._repr_html_())
        inner = page.frame_locator("iframe")
        expect(inner.locator("h1")).to_have_text(f"Replay of {name}")
        expect(inner.locator("#map-1 .user")).to_have_count(6)


def test_a_replay_of_the_fleet_is_small():
    assert len(dtmec_ray.explain(dtmec_ray.instance("fleet"), "kmeans").html().encode()) < 3e6
