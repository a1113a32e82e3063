//! The fixed structures of the disk format: superblock, group descriptors and inodes.

pub mod bytes;
pub mod checksum;
pub mod features;
pub mod geometry;
pub mod groups;
pub mod inode;
pub mod superblock;
