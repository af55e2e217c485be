"""The benchmarks rewrite the manual's tables, and nothing else."""

import jax

from bench import manual


def test_a_table_replaces_the_one_of_its_title_and_version(tmp_path, monkeypatch, capsys):
    copy = lambda title, version, cell: f"**{title}** (JAX {version})\n\n| n |\n|---|\n| {cell} |\n"
    others = copy("A (b)", "0.4.1", 1), "Prose.\n", copy("C", jax.__version__, 2)
    page = tmp_path / "benchmarks.md"
    page.write_text("\n".join([*others, copy("A (b)", jax.__version__, 3), "The end.\n"]))
    monkeypatch.setattr(manual, "DOCS", tmp_path)
    manual.table("A (b)", ["n"], [[1234.5678]])
    new = copy("A (b)", jax.__version__, "1,235")
    assert page.read_text() == "\n".join([*others, new, "The end.\n"])
    assert capsys.readouterr().out == f"\n{new}"
    assert manual.shown("C") == [["n"], ["2"]]
