"""What a person does in the console."""


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def tab_to(page, control):
    """Fails unless the Tab key reaches it."""
    element = control.element_handle()
    for _ in range(120):
        if element.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab never reached {control}")


def press(page, name):
    tab_to(page, page.get_by_role("button", name=name, exact=True))
    page.keyboard.press("Enter")


def choose_file(page, name, content):
    file = {"name": name, "mimeType": "text/csv", "buffer": content}
    page.get_by_label("Data file").set_input_files(file)
