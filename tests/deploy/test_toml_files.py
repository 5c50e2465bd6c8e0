import tomllib

from anyk.deploy.provision.toml_files import rewritten


def test_a_file_that_is_not_toml_is_kept_and_named(tmp_path, caplog):
    path = tmp_path / "node.toml"
    for number in 1, 2:
        path.write_text(typed := f"# my notes\nport = = {number}\n")
        assert tomllib.loads(rewritten(path, "A node", {"port": 7})) == {"port": 7}
        assert (tmp_path / f"node.toml.invalid-{number}").read_text() == typed
        assert f"node.toml.invalid-{number}" in caplog.text
