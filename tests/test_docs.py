"""Every Python example in the README and the docs runs, a page at a time."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def program(page):
    """The page's examples, each at its own line number, so that a traceback points into the page."""
    text, code = page.read_text(encoding="utf-8"), ""
    for match in EXAMPLE.finditer(text):
        code += "\n" * (text.count("\n", 0, match.start(2)) - code.count("\n")) + textwrap.dedent(match[2])
    return code


@pytest.mark.parametrize("page", [page for page in PAGES if program(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, new_interpreter):
    code = program(page)
    if re.search(r"\bdask\b|faiss_lod\.cluster", code):
        pytest.importorskip("distributed")
    assert new_interpreter(code + "print('finished')").endswith("finished")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_between_pages_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
