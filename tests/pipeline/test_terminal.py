from stagewatch.pipeline import terminal


def test_markup_emoji_and_control_characters_stay_text(capsys):
    text = "[red]T[/] :fire: \x1b[2J\u202e"
    terminal.say(text)
    terminal.table([text], [[text]])
    terminal.warn(text)
    printed = capsys.readouterr()
    assert (printed.out + printed.err).count(r"[red]T[/] :fire: \x1b[2J\u202e") == 4


def test_a_long_table_is_cut_and_says_by_how_much(capsys):
    terminal.table(["n"], ([n] for n in range(5000)), most=3)
    assert capsys.readouterr().out.splitlines()[2:] == ["0", "1", "2", "... and 4,997 more"]


def test_progress_writes_nothing_into_a_pipe(capsys):
    with terminal.progress("Reading") as advance:
        advance(0.5)
    assert capsys.readouterr() == ("", "")
