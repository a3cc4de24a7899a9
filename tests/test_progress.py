import logging
import threading

from seqmodels import progress


def test_a_quiet_run_names_its_tasks_and_the_time_left(monkeypatch, caplog):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    caplog.set_level(logging.INFO, "seqmodels")
    heard = threading.Event()

    def listen(record):
        if "25%" in record.getMessage():
            heard.set()
        return True

    monkeypatch.setattr(progress.log, "filters", [listen])
    with progress.reporting(), progress.task("testing"):
        for step in progress.tracked("decoding", range(4)):
            assert step != 1 or heard.wait(60)
    line = next(message for message in caplog.messages if "25%" in message)
    assert line.startswith("  testing (") and "so far); decoding (25%, " in line
    assert line.endswith(" s left)")
