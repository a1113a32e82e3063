//! `escrow image create`. The Debian image that the other tests boot is its work too.

use std::fs;
use std::path::Path;
use std::process::Command;

use escrow_host::fsck;
use escrow_host::program::{Checked, TAR};
use escrow_host::tree::Tree;
use escrow_tests::fixtures;

fn create(dir: &Path, arguments: &str) -> Result<String, String> {
    let mut escrow = Command::new(&fixtures().escrow);
    escrow
        .current_dir(dir)
        .args(["image", "create"])
        .args(arguments.split(' '))
        .read()
        .map_err(|e| e.to_string())
}

fn folder_with_a_tree() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir_all(dir.path().join("tree/sub")).unwrap();
    fs::write(dir.path().join("tree/sub/file"), vec![7; 3 << 20]).unwrap();
    dir
}

#[test]
fn a_folder_and_its_archive_make_the_same_files_with_the_archives_owners() {
    let dir = folder_with_a_tree();
    let mut tar = TAR.command().unwrap();
    tar.current_dir(&dir)
        .args(["--owner=12", "--group=34", "-czf", "tree.tgz", "-C", "tree", "sub"])
        .run()
        .unwrap();
    let file_in = |image: &str, source: &str| {
        create(dir.path(), &format!("{image} --from {source} --size 16M")).unwrap();
        let image = dir.path().join(image);
        assert_eq!((image.metadata().unwrap().len(), fsck::check(&image).unwrap()), (16 << 20, None));
        Tree::read(&image).unwrap().get("/sub/file").unwrap().clone()
    };
    let (from_folder, from_archive) = (file_in("a.img", "tree"), file_in("b.img", "tree.tgz"));
    assert_eq!((from_folder.size, from_folder.content), (3 << 20, from_archive.content));
    assert!(from_archive.attributes.contains(" 12 34 "), "{from_archive:?}");
}

#[test]
fn it_never_overwrites_and_a_failure_leaves_no_file() {
    let dir = folder_with_a_tree();
    fs::write(dir.path().join("precious"), "kept").unwrap();
    for (arguments, cause) in [
        ("precious --from tree", "precious already exists"),
        ("new.img --from missing", "cannot open missing"),
        ("new.img --from precious", "tar"),
        ("new.img --from tree --size 2M", "mke2fs"),
    ] {
        let error = create(dir.path(), arguments).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(fs::read_to_string(dir.path().join("precious")).unwrap(), "kept");
    assert_eq!(dir.path().read_dir().unwrap().count(), 2);
}
