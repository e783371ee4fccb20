//! Bundles the models of `examples/`, so that an installed program has them.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=examples");
    let mut models = Vec::new();
    collect(Path::new("examples"), &mut models)?;
    models.sort();
    let mut list = String::from("&[\n");
    for path in models {
        let name = path.strip_prefix("examples").unwrap_or(&path).with_extension("");
        list += &format!("({name:?}, {:?}),\n", fs::read_to_string(&path)?);
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));
    fs::write(out.join("examples.rs"), list + "]")
}

fn collect(folder: &Path, models: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, models)?;
        } else if path.extension().is_some_and(|extension| extension == "pw") {
            models.push(path);
        }
    }
    Ok(())
}
