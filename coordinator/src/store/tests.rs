use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use phasework_model::task::Key;
use phasework_proto::status::RunState;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

fn open(folder: &Path) -> Store {
    Store::open(folder, Duration::from_secs(10)).unwrap().unwrap()
}

fn key(number: u32) -> Key {
    Key::of(&[&number.to_le_bytes()])
}

fn summary(number: u32) -> Vec<u8> {
    format!("summary {number:0100}").into()
}

/// Commits these tasks, each with one port of this length in a file.
fn commit(store: &Store, numbers: std::ops::Range<u32>, port_bytes: usize) {
    let result = |number: u32| {
        let mut parts = vec![Spooled::inline(summary(number))];
        if port_bytes > 0 {
            let mut spooler = store.spooler().unwrap();
            spooler.write(&vec![number as u8; port_bytes]).unwrap();
            parts.push(spooler.finish(true).unwrap());
        }
        TaskResult { key: key(number), run: 0, parts }
    };
    store.commit(numbers.map(result).collect()).unwrap();
}

fn part(store: &Store, number: u32, part: usize) -> Option<Vec<u8>> {
    let found = store.entry(&key(number))?.parts.into_iter().nth(part)?;
    store.read(&key(number), part, found).ok().map(Vec::from)
}

fn add_run(store: &Store, run: &str, finished: bool) {
    let accepted = Accepted { run: run.into(), resumable: true, ..Accepted::default() };
    store.archive().accept(&accepted, b"{}").unwrap();
    if finished {
        let documents = vec![("results", "{\"best\":1}".into())];
        store
            .archive()
            .end(&RunEnding { status: accepted.status(RunState::Done), documents })
            .unwrap();
    }
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn one_process_has_it_and_the_next_finds_everything() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    commit(&store, 0..3, 600_000);
    store.drop_ports(&key(1));
    assert!(Store::open(folder.path(), Duration::ZERO).unwrap().is_none());
    drop(store);

    let store = open(folder.path());
    assert_eq!(part(&store, 2, 1), Some(vec![2; 600_000]));
    assert_eq!((part(&store, 1, 0), part(&store, 1, 1)), (Some(summary(1)), None));
    assert_eq!(fs::read_dir(folder.path().join("values")).unwrap().count(), 2);
    assert!(store.notices().is_empty());
}

#[test]
fn a_kill_after_ports_were_dropped_leaves_no_damage() {
    let folder = tempfile::tempdir().unwrap();
    let [original, as_killed] = ["original", "as_killed"].map(|name| folder.path().join(name));
    let store = open(&original);
    commit(&store, 0..2, 600_000);
    store.drop_ports(&key(1));
    let copied = std::process::Command::new("cp").arg("-R").args([&original, &as_killed]).status();
    assert!(copied.unwrap().success());
    let verified = open(&as_killed).verify().unwrap();
    assert_eq!((verified.task_results, verified.damage), (2, Vec::new()));

    commit(&store, 1..2, 600_000);
    store.remove_dropped_files();
    assert_eq!(part(&store, 1, 1), Some(vec![1; 600_000]), "a port that was made again stays");
}

#[test]
fn a_newer_format_and_a_foreign_folder_are_refused_untouched() {
    for (file, text, says) in [(FORMAT_FILE, "format 2\n", "format 2"), ("runs", "", "not a store")]
    {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(file), text).unwrap();
        let error = Store::open(folder.path(), Duration::ZERO).err().unwrap();
        assert!(error.to_string().contains(says) && error.exit_code() == 2, "{error}");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn any_change_to_a_run_is_found() {
    let store = Store::temporary().unwrap();
    add_run(&store, "0000000a", true);
    let path = store.folder().join("runs/0000000a.outcome");
    let sound = fs::read(&path).unwrap();
    for at in 0..sound.len() {
        let mut changed = sound.clone();
        changed[at] ^= 1;
        for damaged in [&changed[..], &sound[..at]] {
            fs::write(&path, damaged).unwrap();
            assert!(store.archive().outcome_is_damaged("0000000a"), "at byte {at}");
        }
    }
    assert!(matches!(store.archive().accepted("../lock"), Err(Unreadable::Absent)));
}

#[test]
fn verify_names_and_removes_what_is_damaged() {
    let store = Store::temporary().unwrap();
    commit(&store, 0..4, 10_000);
    add_run(&store, "0000000a", true);
    assert_eq!(store.verify().unwrap().damage, [""; 0]);

    overwrite(&store.value_path(&key(1), 1), 5000, &[0xff]);
    fs::remove_file(store.value_path(&key(2), 1)).unwrap();
    overwrite(&store.folder().join("runs/0000000a.outcome"), 80, b"x");
    assert_eq!(part(&store, 1, 1), None);
    assert_eq!(store.verify().unwrap().damage.len(), 3);
    let again = store.verify().unwrap();
    assert_eq!((again.damage.len(), again.task_results), (0, 2));
    assert_eq!(part(&store, 3, 1), Some(vec![3; 10_000]));
}

#[test]
fn prune_takes_the_oldest_and_never_an_unfinished_run() {
    let store = Store::temporary().unwrap();
    add_run(&store, "0000000a", true);
    add_run(&store, "0000000b", false);
    commit(&store, 0..10, 1 << 20);
    for number in 0..10 {
        let mut entry = store.entry(&key(number)).unwrap();
        entry.used -= f64::from(10 - number) * 3600.0;
        store.index.amend(&key(number), Some(&entry));
    }
    let kept = || (0..10).filter(|&number| part(&store, number, 1).is_some()).collect::<Vec<_>>();

    let by_age = Retention { max_age: Some(Duration::from_secs(7 * 3600 + 1800)), max_bytes: None };
    assert_eq!(store.prune(by_age).unwrap().task_results, 3);
    assert_eq!(kept(), [3, 4, 5, 6, 7, 8, 9]);

    let pruned = store.prune(Retention { max_age: None, max_bytes: Some(4 << 20) }).unwrap();
    assert!(pruned.bytes_after <= 4 << 20 && pruned.runs == 0);
    assert_eq!(kept(), [7, 8, 9]);

    assert_eq!(store.prune(Retention { max_age: None, max_bytes: Some(0) }).unwrap().runs, 1);
    assert!(kept().is_empty() && store.archive().accepted("0000000b").is_ok());
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match file.path().is_dir() {
            true => copy_folder(&file.path(), &to.join(file.file_name())),
            false => drop(fs::copy(file.path(), to.join(file.file_name())).unwrap()),
        }
    }
}

#[test]
fn an_index_with_zeroed_blocks_opens_and_gives_no_wrong_value() {
    const TASKS: u32 = 1500;
    // A process that another test is starting has a copy of the lock for an instant.
    let patience = Duration::from_secs(10);
    let open = |folder: &Path| Store::open_on(Disk::new(folder, false), patience).unwrap().unwrap();
    let sound = tempfile::tempdir().unwrap();
    for session in (0..3).cycle().take(6) {
        let store = open(sound.path());
        (0..10).for_each(|at| {
            commit(&store, session * 500 + at * 50..session * 500 + at * 50 + 50, 0)
        });
    }
    let mut noticed = 0;
    for seed in 0..12 {
        let (folder, mut random) =
            (tempfile::tempdir().unwrap(), Xoshiro256PlusPlus::seed_from_u64(seed));
        copy_folder(sound.path(), folder.path());
        let files =
            fs::read_dir(folder.path().join("index")).unwrap().map(|file| file.unwrap().path());
        let mut files: Vec<PathBuf> = files.filter(|path| path.is_file()).collect();
        files.sort();
        let other = files.swap_remove(random.random_range(0..files.len()));
        let path = if seed % 4 == 0 { other } else { folder.path().join("index/db") };
        let length = fs::metadata(&path).unwrap().len();
        for _ in 0..random.random_range(1..4) {
            let block = 4096 << random.random_range(0..8);
            let start = random.random_range(0..length) / block * block;
            overwrite(&path, start, &vec![0; block.min(length - start) as usize]);
        }
        let store = open(folder.path());
        let lost: Vec<u32> =
            (0..TASKS).filter(|&number| part(&store, number, 0) != Some(summary(number))).collect();
        assert!(lost.iter().all(|&number| store.entry(&key(number)).is_none()), "seed {seed}");
        commit(&store, TASKS..TASKS + 50, 0);
        assert!(lost.is_empty() || !store.notices().is_empty(), "seed {seed}: a silent loss");
        noticed += store.notices().len();
        commit(&store, 0..TASKS, 0);
        drop(store);
        let verified = open(folder.path()).verify().unwrap();
        assert_eq!((verified.task_results, verified.damage), (u64::from(TASKS) + 50, vec![]));
    }
    assert!(noticed > 0);
}
