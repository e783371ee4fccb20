use phasework_model::{Model, Sources};

#[test]
fn every_example_checks_without_warnings() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let models: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|it| it == "pw")).collect();
    assert!(models.len() >= 14);
    for path in models {
        let model = Model::parse(&Sources::read(&path, None).unwrap()).unwrap();
        assert_eq!(model.check(&[]).unwrap().to_string(), "");
        assert!(!model.flatten(&[]).unwrap().measures.is_empty());
    }
}
