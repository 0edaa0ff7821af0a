import bard

with bard.open_home("group/node1") as backups:
    saved = backups.backup("photos", exclude=["*.tmp"], tags=["nightly"])
    for problem in saved.problems:
        print("not saved:", problem.path, problem.reason)

    for snapshot in backups.snapshots():
        print(snapshot.id[:8], snapshot.time, snapshot.paths)

    backups.restore(saved.snapshot, "out", include=["photos/2024"])
