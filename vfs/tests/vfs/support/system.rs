//! A VFS with a root, in place of a booted kernel.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use escrow_fs_ext::Ext;
use escrow_sync::refcache;
use escrow_txn::{Budget, Party};
use escrow_vfs::{Allocation, Handle, MountNamespace, Source, Steps, Tmpfs, Vfs};
use fastrand::Rng;

use super::op::Op;
use super::pmem::Memory;
use super::{Disk, Process};

pub struct System {
    pub vfs: Vfs,
    pub namespace: Arc<MountNamespace>,
    pub root: Handle,
    pub budget: Arc<Budget>,
    pub disk: Option<Arc<Disk>>,
    memory: Option<Arc<Memory>>,
    pub can_punch_holes: bool,
    can_preallocate: bool,
    processes: AtomicU32,
}

impl Disk {
    pub fn source(self: &Arc<Self>) -> Source {
        Source::Disk(Arc::new(Ext::mount(self.clone(), false).unwrap()), Default::default())
    }
}

impl System {
    fn new(source: Source, disk: Option<Arc<Disk>>) -> Self {
        let vfs = Vfs::default();
        let can_punch_holes = !matches!(&source, Source::Disk(fs, _) if !fs.can_punch_holes());
        let can_preallocate = matches!(&source, Source::Disk(fs, _) if fs.can_preallocate());
        let root = vfs.new_superblock(source, Default::default()).unwrap();
        let (namespace, root) = MountNamespace::new(&root).unwrap();
        Self {
            vfs,
            namespace,
            root,
            budget: Budget::new(1 << 30),
            disk,
            memory: None,
            can_punch_holes,
            can_preallocate,
            processes: AtomicU32::new(0),
        }
    }

    pub fn tmpfs() -> Self {
        Self::tmpfs_of(1 << 16)
    }

    pub fn tmpfs_of(pages: u64) -> Self {
        Self::new(Source::Memory(Tmpfs::new(pages, 0o755)), None)
    }

    pub fn ext4() -> Self {
        Self::on(Disk::ext4())
    }

    pub fn on(disk: Arc<Disk>) -> Self {
        Self::new(disk.source(), Some(disk))
    }

    pub fn pmem() -> Self {
        Self::pmem_of(32 << 20)
    }

    pub fn pmem_of(bytes: usize) -> Self {
        Self::in_memory(Memory::format(bytes))
    }

    fn in_memory(memory: Arc<Memory>) -> Self {
        Self { memory: Some(memory.clone()), ..Self::new(memory.source(), None) }
    }

    /// Has nearly every call and commit take the path of a large one.
    pub fn in_small_steps(mut self) -> Self {
        self.vfs.steps = Steps { bytes: super::PAGE, names: 1 };
        self
    }

    pub fn of_each_kind() -> [Self; 3] {
        [Self::tmpfs(), Self::ext4(), Self::pmem()]
    }

    /// One that the root's file system supports.
    pub fn random_op(&self, rng: &mut Rng) -> Op {
        match Op::random(rng) {
            Op::Allocate { how: Allocation::PunchHole, .. } if !self.can_punch_holes => self.random_op(rng),
            op if self.can_preallocate => op.with_any_allocation(rng),
            op => op,
        }
    }

    /// A process of root.
    pub fn process(&self) -> Process<'_> {
        self.process_of(0)
    }

    /// A process whose user and group are both `user`.
    pub fn process_of(&self, user: u32) -> Process<'_> {
        let pid = self.processes.fetch_add(1, SeqCst) + 1;
        Process::new(self, Party { pid, thread: pid, user, nice: 0 })
    }

    /// Whether that process sleeps until a transaction ends.
    pub fn is_waiting(&self, pid: u32) -> bool {
        self.vfs.domain.waits().iter().any(|wait| wait.waiter.pid == pid && !wait.holder.has_ended())
    }

    pub fn conflicts(&self) -> u64 {
        self.vfs.domain.counters.conflicts.load(SeqCst)
    }

    /// The free blocks and inodes, once all is stored.
    pub fn free(&self) -> (u64, u64) {
        self.vfs.sync();
        let statistics = self.root.sb.statistics();
        (statistics.free_blocks, statistics.free_inodes)
    }

    /// Drops all that can be read again.
    pub fn forget(&self) {
        self.vfs.sync();
        refcache::flush();
        self.vfs.evict_pages(usize::MAX);
        (0..4).for_each(|_| self.vfs.evict_names());
    }

    /// Shuts a disk down, has e2fsck judge it, and mounts it afresh. A tmpfs stays as it is.
    #[track_caller]
    pub fn reboot(self) -> Self {
        if let Some(memory) = self.memory.clone() {
            self.vfs.shut_down().unwrap();
            return Self::in_memory(memory);
        }
        let Some(disk) = self.disk.clone() else { return self };
        self.vfs.shut_down().unwrap();
        disk.assert_clean();
        Self::on(disk)
    }

    /// What would boot if the power failed now.
    pub fn after_power_cut(&self) -> Self {
        match &self.memory {
            Some(memory) => Self::in_memory(memory.copy()),
            None => Self::on(self.disk.as_ref().unwrap().copy()),
        }
    }
}
