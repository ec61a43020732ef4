"""What a run prints while it works."""

import sys

from tractlapse.cli import _progress
from tractlapse.cli.terminal import Terminal
from tractlapse.workflows.engine.running import StepOutcome


def test_a_terminal_gets_one_bar_with_the_time_left_for_all_subjects(monkeypatch, capsys):
    clock = iter(range(0, 1000, 10))
    monkeypatch.setattr(_progress.time, "monotonic", lambda: next(clock))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    terminal = Terminal(verbose=False, subjects=4)
    terminal.expect(20)
    for _ in range(10):
        terminal.step(StepOutcome("sub-1", "a", "ran", seconds=10, stage="bundles", stage_seconds=1, graphs_begun=2))
    terminal.close()
    *_, last, cleared = (said := capsys.readouterr().out).split("\r")
    # 10 of 40 steps took 110 s.
    assert "\n" not in said and "25%, about 6 min left  sub-1: bundles" in last and cleared == "\x1b[K"


def test_a_log_gets_a_line_for_each_stage_and_for_its_first_failure(capsys):
    terminal = Terminal(verbose=False)
    terminal.expect(4)
    terminal.step(StepOutcome("sub-1", "a", "ran", seconds=1, stage="correction"))
    terminal.step(StepOutcome("sub-1", "b", "ran", seconds=1, stage="correction", stage_seconds=2))
    for step in "cd":
        terminal.step(StepOutcome("sub-1", step, "failed", exit_status=3, stage="bundles"))
    assert capsys.readouterr().out == "[  2/4] sub-1 correction: 2.0 s\n[  3/4] sub-1 c: stopped\n"
