from optsched.files.display import Grid, Shown, as_html, as_text

HOSTILE = "[bold]<script>\x1b[2J:smile:"


class Result(Shown):
    def headline(self):
        return "40 rows"

    def report(self):
        return ["Rows.", Grid(["n"], [[str(n)] for n in range(40)])]


def test_tables_are_aligned_even_with_wide_letters_and_stand_apart():
    grid = Grid(["run", "loss"], [["学習", "1.5"], ["a", ""]])
    assert as_text(["One.", grid, grid, "Two.", "Three."]).split("\n") == [
        "One.",
        *["", "run   loss", "学習  1.5", "a"] * 2,
        "",
        "Two.",
        "Three.",
    ]


def test_a_users_text_stays_text():
    report = [HOSTILE, Grid([HOSTILE], [[HOSTILE]])]
    assert as_text(report).count(r"[bold]<script>\x1b[2J:smile:") == 3
    assert as_html(report).count(r"[bold]&lt;script&gt;\x1b[2J:smile:") == 3


def test_a_result_is_brief_in_a_notebook_and_whole_when_printed():
    assert repr(Result()) == "<Result: 40 rows>"
    assert str(Result()).endswith("38\n39")
    assert "And 10 more rows" in Result()._repr_html_()
