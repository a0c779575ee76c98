import sys

from cdjax.main import xla_log_level


def test_errors_are_shown_where_a_gpus_plugin_is_installed(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "jax_plugins", raising=False)
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    assert xla_log_level() == "3"
    (tmp_path / "site/jax_plugins/xla_cuda13").mkdir(parents=True)
    monkeypatch.setattr(sys, "path", [str(tmp_path / "site")])
    assert xla_log_level() == "2"
