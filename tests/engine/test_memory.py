import psutil
import pytest

from afgraph_torch.engine import memory
from afgraph_torch.engine.devices import CPU


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_control_groups_limit_counts(line, folder, files, tmp_path, monkeypatch):
    (tmp_path / folder / "step").mkdir(parents=True)
    texts = {files[0]: "9000", files[1]: "5000", "memory.stat": f"anon 7\n{files[2]} 300\n"}
    for name, text in (*texts.items(), (f"step/{files[0]}", "max")):
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_limiting_groups", memory._limiting_groups.__wrapped__)
    assert memory.free_bytes(CPU) == pytest.approx(psutil.virtual_memory().available, rel=0.3)
    (tmp_path / "own").write_text(f"{line}\n")
    assert memory.free_bytes(CPU) == 4300
