import pytest

from jpos._io.cli.checkpoint import Checkpoint


@pytest.fixture
def interrupt_after(monkeypatch):
    """Press Ctrl-C once, after so many actions. Returns the names of all that are run."""
    put, names = Checkpoint.put, []

    def arm(count):
        monkeypatch.setattr("jpos._run.loop.kernel.BLOCK_SECONDS", 0)

        def counting(self, name, tree):
            put(self, name, tree)
            names.append(name)
            if len(names) == count:
                raise KeyboardInterrupt

        monkeypatch.setattr(Checkpoint, "put", counting)
        return names

    return arm
