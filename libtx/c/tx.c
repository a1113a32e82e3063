/* The functions of tx.h: one system call each. */
#define _DEFAULT_SOURCE
#include "tx.h"

#include <unistd.h>

static int xctl(long op, uint64_t argument) { return (int)syscall(TX_SYS_XCTL, op, argument); }

int xbegin(unsigned flags) { return (int)syscall(TX_SYS_XBEGIN, (unsigned long)flags); }
int xend(void) { return (int)syscall(TX_SYS_XEND); }
int xabort(int no_restart) { return (int)syscall(TX_SYS_XABORT, (long)(no_restart != 0)); }

int tx_get_status(struct tx_status *status) { return xctl(TX_OP_STATUS, (uintptr_t)status); }
int tx_last_abort(struct tx_abort_report *report) { return xctl(TX_OP_LAST_ABORT, (uintptr_t)report); }
int tx_prepare(void) { return xctl(TX_OP_PREPARE, 0); }
int tx_keep_outside(int fd) { return xctl(TX_OP_KEEP_OUTSIDE, (uint64_t)fd); }
int tx_invite(pid_t pid) { return xctl(TX_OP_INVITE, (uint64_t)pid); }
int tx_join(uint64_t id) { return xctl(TX_OP_JOIN, id); }
ssize_t tx_changes(void *buffer, size_t len) { return syscall(TX_SYS_XCTL, (long)TX_OP_CHANGES, buffer, len); }
ssize_t tx_mount_changes(void *buffer, size_t len) { return syscall(TX_SYS_XCTL, (long)TX_OP_MOUNT_CHANGES, buffer, len); }
int tx_open_changes(void) { return xctl(TX_OP_OPEN_CHANGES, 0); }
int tx_open_committed(const char *path) { return xctl(TX_OP_OPEN_COMMITTED, (uintptr_t)path); }
int tx_find_committed(const char *path) { return xctl(TX_OP_FIND_COMMITTED, (uintptr_t)path); }
int tx_intercept(const char *path, const char *name) { return (int)syscall(TX_SYS_XCTL, (long)TX_OP_INTERCEPT, path, name); }
int tx_detach(void) { return xctl(TX_OP_DETACH, 0); }
int tx_refuse_peers(unsigned kinds) { return xctl(TX_OP_REFUSE_PEERS, kinds); }
ssize_t tx_peers(void *buffer, size_t len) { return syscall(TX_SYS_XCTL, (long)TX_OP_PEERS, buffer, len); }
