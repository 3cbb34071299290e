"""A folder exactly as `optsched init` of release 0.1.0 wrote it."""

import tarfile
from pathlib import Path

ARCHIVE = Path(__file__).with_name("folder_of_release_0.1.0.tar.gz")
RUNS = ARCHIVE.with_name("runs_of_release_0.1.0.tar.gz")


def unpack(folder, source=ARCHIVE):
    with tarfile.open(source) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder
