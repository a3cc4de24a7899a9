import logging
import threading

from seqmodels.base import progress


def test_a_silent_run_logs_its_tasks_and_the_time_left(monkeypatch, caplog):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    caplog.set_level(logging.INFO, "seqmodels")
    logged, lines = threading.Event(), []

    def record_line(record):
        lines.append(record.getMessage())
        if "25%" in lines[-1]:
            logged.set()
        return True

    monkeypatch.setattr(progress.log, "filters", [record_line])
    with progress.reporting(), progress.task("testing"):
        for step in progress.tracked("decoding", range(4)):
            assert step != 1 or logged.wait(60)
    line = next(message for message in lines if "25%" in message)
    assert line.startswith("  testing (") and "so far); decoding (25%, " in line
    assert line.endswith(" s left)")


def test_the_time_left_does_not_count_the_wait_for_the_first_step(monkeypatch):
    with progress.task("epochs", 100) as advance:
        began = progress._tasks[-1].began
        for seconds in 600, 601, 602:
            monkeypatch.setattr(progress.time, "monotonic", lambda now=began + seconds: now)
            advance(10)
        assert str(progress._tasks[-1]) == "epochs (30%, 7 s left)"
