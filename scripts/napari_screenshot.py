"""Take the manual's picture of the napari plugin. It needs a display.

xvfb-run -a -s "-screen 0 1400x900x24" python scripts/napari_screenshot.py docs/images/napari.png
"""

import argparse
import time

import napari
from qtpy.QtWidgets import QApplication


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    output = parser.parse_args().output

    viewer = napari.Viewer()
    viewer.window.resize(1290, 720)
    _, widget = viewer.window.add_plugin_dock_widget("spda-torch")
    (counts,) = viewer.open_sample("spda-torch", "filaments")
    counts.contrast_limits = (0, 6)
    QApplication.processEvents()

    # Try the right half, then step back to show it beside the counts.
    viewer.reset_view()
    camera = viewer.scene.camera
    camera.center = (camera.center[-2], camera.center[-1] + viewer.canvas.size[1] / (2 * camera.zoom))
    widget.trial_button.click()
    while not widget.trial_button.isEnabled():
        QApplication.processEvents()
        time.sleep(0.05)
    viewer.reset_view()
    QApplication.processEvents()
    viewer.screenshot(output, canvas_only=False, flash=False)
    viewer.close()


if __name__ == "__main__":
    main()
