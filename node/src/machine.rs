//! The cores and memory that this process may use.

use std::path::Path;

pub(crate) fn cores() -> u32 {
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    // Not every site confines a job to what it was allotted.
    cores.min(slurm("SLURM_CPUS_ON_NODE").unwrap_or(u64::MAX)) as u32
}

/// In bytes.
pub(crate) fn memory() -> u64 {
    // SAFETY: sysconf only reads its argument.
    let sizes =
        unsafe { [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| libc::sysconf(name)) };
    let physical =
        sizes.iter().try_fold(1_u64, |bytes, &size| bytes.checked_mul(size.try_into().ok()?));
    let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let per_core = || slurm("SLURM_MEM_PER_CPU")?.checked_mul(slurm("SLURM_CPUS_ON_NODE")?);
    let allotted =
        slurm("SLURM_MEM_PER_NODE").or_else(per_core).map(|mib| mib.saturating_mul(1 << 20));
    let limits = [physical, cgroup_limit("/sys/fs/cgroup".as_ref(), &membership), allotted];
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

fn slurm(name: &str) -> Option<u64> {
    std::env::var(name).ok()?.parse().ok().filter(|&number| number > 0)
}

/// The least limit of the process's cgroup and those above it, under either version of cgroups.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read = |group| std::fs::read_to_string(root.join::<&Path>(group).join(file)).ok();
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| read(group)?.trim().parse::<u64>().ok()).min()
    };
    membership.lines().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_enclosing_cgroup_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |file: &str, limit: &str| {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        };
        write("slurm/memory.max", "9000\n");
        write("slurm/job/memory.max", "4000\n");
        write("slurm/job/step/memory.max", "max\n");
        write("memory/old/memory.limit_in_bytes", "2000\n");
        assert_eq!(cgroup_limit(root.path(), "0::/slurm/job/step\n"), Some(4000));
        assert_eq!(cgroup_limit(root.path(), "3:cpu:/x\n4:memory:/old\n0::/\n"), Some(2000));
        assert_eq!(cgroup_limit(root.path(), "0::/\n"), None);
    }
}
