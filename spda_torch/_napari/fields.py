"""The widget's inputs."""

from collections.abc import Mapping
from typing import Any

from qtpy.QtWidgets import QComboBox, QLineEdit

from .._detector.conversion import check_number


class Choice(QComboBox):
    """A menu whose entries change with the viewer."""

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.setToolTip(tip)
        # Or a long name would widen the whole dock.
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)

    def offer(self, entries: Mapping[Any, str], default: Any = None) -> None:
        """Show `entries`, key to text. The choice stays if its key is still there, and else is `default`."""
        keys, kept = list(entries), self.currentData()
        if [(self.itemData(row), self.itemText(row)) for row in range(self.count())] == list(entries.items()):
            return
        self.blockSignals(True)
        self.clear()
        for key, text in entries.items():
            self.addItem(text, key)
        self.setCurrentIndex(next((keys.index(key) for key in (kept, default) if key in keys), 0))
        self.blockSignals(False)


class Number(QLineEdit):
    """A number as text: a spin box would round it, and clip it to a range."""

    def __init__(self, name: str, tip: str, positive: bool) -> None:
        super().__init__()
        self.setPlaceholderText("automatic")
        self.setToolTip(tip)
        self._name, self._positive = name, positive

    def value(self) -> float | None:
        if not self.text().strip():
            return None
        try:
            number = float(self.text())
        except ValueError:
            raise ValueError(f"{self._name} is {self.text()!r}: type a number, such as 2.5") from None
        return check_number(number, self._name, self._positive)
