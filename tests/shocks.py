"""One shock, named "s", on a tiny market."""

from tests.markets import TODAY


def job(command, tiny, shock):
    (spec := tiny.root / "spec.toml").write_text(f'[[shock]]\nname = "s"\n{shock}')
    return command(tiny.write(), date=TODAY, spec=spec, out=tiny.out(), client=tiny.client)


def swept_losses(output):
    return output.table("sweep").query("variant == 's'").set_index("account")["stressed"]
