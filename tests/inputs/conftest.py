import pytest

from riskcube.findings import Findings
from riskcube.inputs.reading import Reader, ReadOptions, drop_duplicates
from tests.inputs.files import write


@pytest.fixture
def read(tmp_path_factory):
    """Reads a table from the given files.

    The frame's `attrs` hold the warnings, the flags, and whom each subject of a warning touches.
    """

    def from_files(table, content, **options):
        folder, findings = write(tmp_path_factory.mktemp("table"), table, content), Findings()
        reader = Reader(folder, ReadOptions(**options), findings)
        frame = drop_duplicates(reader.read(table), table, findings)
        findings.raise_problems()
        frame.attrs["warnings"] = " ".join(findings.warnings)
        frame.attrs["flags"] = {(f.check, name) for f in findings.flags for name in f.subjects}
        frame.attrs["warned"] = {}
        for flag in (flag for flag in findings.flags if flag.severity == "warning"):
            for subject, name in zip(flag.subjects, flag.touches, strict=True):
                whom = "everyone" if flag.scope == "all" else name
                frame.attrs["warned"].setdefault(subject, set()).add(whom)
        return frame

    return from_files
