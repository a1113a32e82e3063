//! The two ends of a session.

use escrow_fs_api::FileSystem;
use escrow_fs_ext::{Ext, inspect};

use super::{Disk, Image, Session, assert_shows};

pub fn mount(image: &Image) -> Ext {
    Ext::mount(Disk::new(image), false).unwrap()
}

/// Why a disk is refused. Both ways of asking must agree, and leave it untouched.
#[track_caller]
pub fn refusal(image: &Image) -> String {
    let disk = Disk::new(image);
    let error = Ext::mount(disk.clone(), false).err().expect("the disk is accepted");
    assert_eq!((inspect(&*disk), disk.event_count()), (Err(error.clone()), 0));
    error.to_string()
}

impl Session {
    pub fn new(image: &Image) -> Self {
        let disk = Disk::new(image);
        Self::on(disk.clone(), Ext::mount(disk, false).unwrap())
    }

    /// Commits, closes the orphans, unmounts, and has both e2fsck and a new mount judge the disk.
    #[track_caller]
    pub fn finish(mut self) -> Image {
        self.commit();
        assert_shows(&*self.fs, &self.tree);
        let orphans: Vec<_> =
            self.tree.iter().filter(|(_, node)| node.attributes.links == 0).map(|(&ino, _)| ino).collect();
        orphans.into_iter().for_each(|ino| self.forget(ino));
        self.commit();
        self.fs.unmount().unwrap();
        let image = self.disk.image();
        image.assert_clean();
        let again = mount(&image);
        assert_shows(&again, &self.tree);
        assert_eq!(again.statistics(), self.fs.statistics());
        image
    }
}
