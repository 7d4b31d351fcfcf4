from tomrl.training import limits


def room(folder, memberships, mounts, files):
    files |= {"cgroup": memberships, "mountinfo": mounts.format(folder)}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return list(limits.cgroup_room(folder))


def test_a_job_is_held_by_a_parent_group(tmp_path):
    files = {
        "fs/slurm/job_7/step_0/memory.max": "max\n",
        "fs/slurm/job_7/memory.max": "4000\n",
        "fs/slurm/job_7/memory.stat": "file 3000\nanon 500\n",
        "fs/slurm/job_8/memory.max": "10\n",
        "fs/slurm/memory.max": "9000\n",
    }
    mounts = "30 23 0:26 / {}/fs rw shared:4 - cgroup2 cgroup2 rw\n"
    assert room(tmp_path, "0::/slurm/job_7/step_0\n", mounts, files) == [3500, 9000]


def test_version_1_in_a_container_that_sees_part_of_the_tree(tmp_path):
    files = {
        "mem/job/memory.limit_in_bytes": "2000\n",
        "mem/job/memory.stat": "rss 1\ntotal_rss 300\n",
        "mem/memory.limit_in_bytes": "8000\n",
        "cpu/job/memory.limit_in_bytes": "10\n",
    }
    mounts = (
        "33 32 0:30 /box {0}/cpu rw - cgroup cgroup rw,cpu\n"
        "36 32 0:33 /box {0}/mem rw - cgroup cgroup rw,memory\n"
    )
    assert room(tmp_path, "5:cpu:/box/job\n4:memory:/box/job\n", mounts, files) == [1700, 8000]


def test_the_least_room_counts(monkeypatch, tmp_path):
    assert not list(limits.cgroup_room(tmp_path))
    monkeypatch.setattr(limits, "cgroup_room", lambda _: [5000, 1234])
    assert limits.free_memory() == 1234
