"""A damaged cache of compiled code costs a compilation, and nothing else."""

import numba
import pytest

from rpf_opt.exact.kernel.cache import compiled


def double(x):
    return 2 * x


def with_zeros_in_the_code(content):
    start = content.index(b"\x7fELF") + 64 if b"\x7fELF" in content else len(content) // 4
    return content[:start] + bytes(64) + content[start + 64 :]


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:40]),
        ("nbc", lambda content: b"not a pickle"),
        ("nbc", with_zeros_in_the_code),
    ],
)
def test_a_damaged_file_is_compiled_and_saved_again(tmp_path, monkeypatch, ending, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled(double)(1.0)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        kernel = compiled(double)
        assert kernel(1.5) == 3.0
        assert len(kernel.stats.cache_hits) == hits
