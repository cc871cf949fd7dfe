"""`python -m ife`: the demonstration, and how errors are shown."""

from ife.__main__ import main


def test_demonstration(capsys):
    assert main([]) == 0
    text = capsys.readouterr().out
    for part in ("SIMULATED", "Interactive Fixed Effects", "long_run", "bandwidth", "True values"):
        assert part in text


def test_command_reports_errors_without_a_traceback(tmp_path, capsys):
    assert main(["democracy", str(tmp_path)]) == 1
    assert "There is no dem.rda" in capsys.readouterr().err
