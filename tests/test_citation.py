from pathlib import Path

import spda_torch


def test_the_citation_names_this_version():
    lines = (Path(__file__).parent.parent / "CITATION.cff").read_text(encoding="utf-8").splitlines()
    assert f"version: {spda_torch.__version__}" in lines
