"""What a user does on a page, and what they read there."""

from playwright.sync_api import expect

DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 320, "height": 640}
MARKUP = "<img src=x onerror=alert(1)><b>&amp;'`"

# IPW by hand: old has weights 1 and 1, so 0.5; new has 1.6 on the rewarded rows, so 0.8.
HEADER = "propensity,reward,target_old,target_new\n"
ROWS = "0.5,1,0.5,0.8\n0.5,0,0.5,0.2\n" * 200
LOG = HEADER + ROWS


def file(content, name="log.csv"):
    data = content.encode() if isinstance(content, str) else content
    return {"name": name, "mimeType": "application/octet-stream", "buffer": data}


def picker(page, title):
    return page.locator(".drop", has=page.get_by_text(title, exact=True)).locator("input")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def choose(page, name, value):
    page.get_by_role("combobox", name=name).select_option(value)


def evaluate(page, log, target=None):
    picker(page, "Log").set_input_files(log)
    if target:
        picker(page, "Target table").set_input_files(target)
    press(page, "Evaluate")


def download(page, button):
    with page.expect_download() as started:
        press(page, button)
    return started.value


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def headline(page):
    return card(page, "Verdict").get_by_role("heading", level=2)


def point(page, question):
    return page.locator(".points > div", has=page.get_by_text(question, exact=True)).locator("dd")


def choose_above(page, name, value=None, *, label=None):
    """In the menus above a result."""
    page.locator(".menus").get_by_role("combobox", name=name).select_option(value, label=label)


def values(page):
    return card(page, "Value of each target").locator(".reading strong")


def expect_values(page, *numbers):
    expect(values(page)).to_have_count(len(numbers))
    assert [float(text) for text in values(page).all_inner_texts()] == list(numbers)


def figure(page, label):
    return page.locator(".figures div", has=page.get_by_text(label, exact=True)).locator("dd")


def rows(page, label):
    """The text of a table's cells, once it is there."""
    table = page.locator(f'table[aria-label="{label}"]')
    table.wait_for(state="attached")
    return table.evaluate(
        "t => [...t.tBodies[0].rows].map(row => [...row.cells].map(cell => cell.textContent))"
    )


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def unfold(page):
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")


def assert_fits(page):
    """Nothing makes the page scroll sideways, also with everything unfolded."""
    unfold(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def assert_no_markup(page):
    assert page.locator("main").locator("img, b").count() == 0


def tab_to(page, locator):
    expect(locator).to_be_attached()
    for _ in range(80):
        page.keyboard.press("Tab")
        if locator.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError(f"Tab never reaches {locator}")
