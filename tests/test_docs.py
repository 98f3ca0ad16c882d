"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from spda_torch._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run:.*?-->\s*)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    """Yield each Python block as text, and each `spda` command as a list of arguments."""
    for skipped, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if not skipped and language == "python":
            yield text
        elif not skipped and language == "bash":
            lines = text.replace("\\\n", "").splitlines()
            yield from (shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spda "))


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), namespace)
        else:
            assert main(example) == 0, example


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    readme, *pages = (page.read_text(encoding="utf-8") for page in PAGES)
    for page in PAGES[1:]:
        assert f"](docs/{page.name}) |" in readme
    for picture in (ROOT / "docs" / "images").iterdir():
        assert any(f"images/{picture.name})" in text for text in (readme, *pages)), picture.name


def test_the_readme_repeats_only_scores_that_the_results_hold():
    readme, results = ((ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/results.md"))
    score = re.compile(r"\b\d\d\.\d\d\b")
    assert set() < set(score.findall(readme)) <= set(score.findall(results))
