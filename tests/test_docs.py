import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import vcfast as vc
from vcfast._cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}


def blocks(language, page):
    return re.findall(rf"```{language}\n(.*?)```", TEXTS[page], re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks("python", page)])
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    vc.datasets.cohort(100).data.to_csv("visits.csv", index=False)
    names = {}
    for example in blocks("python", page):
        exec(example, names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert any(type(value).__module__.startswith("vcfast") for value in names.values())
    for shown in blocks("text", page):
        assert shown in printed
    for command in blocks("sh", page):
        assert not command.startswith("vcfast ") or main(shlex.split(command)[1:]) == 0


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXTS[page]):
        assert (PAGES[page].parent / target).exists()
        headings = re.findall(r"^#+ (.*)", TEXTS.get(Path(target).name or page, ""), re.MULTILINE)
        assert not anchor or anchor in [line.lower().replace(" ", "-") for line in headings]
