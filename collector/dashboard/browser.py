"""Opens a URL in the local web browser."""

import os
import threading
import webbrowser


def open_page(url: str) -> None:
    # Without a display, Python would take over the terminal with a text browser.
    if any(os.environ.get(name) for name in ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")):
        # Some browsers return only when they are closed.
        opening = threading.Thread(target=webbrowser.open, args=[url], daemon=True)
        opening.start()
        opening.join(1)
