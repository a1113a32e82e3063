/* System-call transactions for programs that run on Escrow. Link with libtx.a.
 *
 * Every function returns -1 and sets errno when it fails. On Linux, errno is ENOSYS.
 */
#ifndef TX_H
#define TX_H

#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Flags of xbegin. With none, a transaction is durable, rolls memory back, retries after a conflict,
 * and aborts on a call that cannot be rolled back. */
#define TX_NONDURABLE 1u           /* still atomic, but xend does not wait for the disk */
#define TX_NO_USER_ROLLBACK 2u     /* only kernel state rolls back; required with several threads */
#define TX_NO_AUTO_RETRY 4u        /* after an abort, xbegin fails with ECANCELED */
#define TX_ERROR_UNSUPPORTED 8u    /* a call that cannot be rolled back fails with ENOTXSUPPORT */
#define TX_LIVE_DANGEROUSLY 16u    /* such a call takes effect at once */
#define TX_SPECULATIVE_SIGNALS 32u /* outside signals arrive at once, and again after an abort */
#define TX_LIVE_STDIO 64u          /* the terminal and descriptors 0 to 2 stay outside */
#define TX_LIVE_CONNECTIONS 128u   /* connections opened to the outside take effect at once */
#define TX_LIVE_SIGNALS 1024u      /* signals to processes outside are sent at once */

#define ENOTXSUPPORT 134

/* The numbers behind the functions below. */
enum { TX_SYS_XBEGIN = 1000, TX_SYS_XEND, TX_SYS_XABORT, TX_SYS_XCTL };
enum {
    TX_OP_STATUS,
    TX_OP_LAST_ABORT,
    TX_OP_PREPARE,
    TX_OP_KEEP_OUTSIDE,
    TX_OP_INVITE,
    TX_OP_JOIN,
    TX_OP_CHANGES,
    TX_OP_OPEN_COMMITTED,
    TX_OP_DETACH,
    TX_OP_OPEN_CHANGES,
    TX_OP_REFUSE_PEERS,
    TX_OP_PEERS,
    TX_OP_MOUNT_CHANGES,
    TX_OP_FIND_COMMITTED,
    TX_OP_INTERCEPT
};

/* Kinds of peer, for tx_refuse_peers. */
#define TX_REFUSE_REMOTE 1u /* other machines: ENETUNREACH */
#define TX_REFUSE_LOCAL 2u  /* servers on this machine, outside the transaction: ECONNREFUSED */

/* How far a transaction got with a peer outside it. */
enum tx_contact {
    TX_CONTACT_REACHED = 'S', /* it has seen a connection or data, which a rollback does not undo */
    TX_CONTACT_HELD = 'H',    /* it sees nothing until the commit */
    TX_CONTACT_REFUSED = 'X'
};

/* Why a transaction rolled back. */
enum tx_cause {
    TX_CAUSE_NONE,
    TX_CAUSE_REQUESTED,
    TX_CAUSE_CONFLICT,
    TX_CAUSE_DEADLOCK,
    TX_CAUSE_HELD_UP_OTHER_USER,
    TX_CAUSE_UNSUPPORTED,
    TX_CAUSE_OWNER_DIED,
    TX_CAUSE_DISK_FAILED
};

/* All zero outside a transaction. */
struct tx_status {
    uint64_t id;
    uint32_t flags;
    uint32_t depth;          /* this thread's xbegins that await their xend */
    uint32_t attempt;        /* attempts lost before this one */
    uint32_t members;        /* threads that have not ended, the caller included */
    uint32_t cause;          /* an enum tx_cause, once it has been rolled back */
    uint32_t consumed_input; /* nonzero if a retry would miss input that a member has read */
};

struct tx_abort_report {
    uint32_t cause; /* an enum tx_cause */
    uint32_t pid;   /* who won the conflict or made the unsupported call, or 0 */
    uint32_t consumed_input;
    uint32_t subject_len;
    char subject[4096]; /* the path, or the name of the call; not terminated */
};

/* Begins a transaction, and returns the number of attempts lost before this one. Unless flags has
 * TX_NO_USER_ROLLBACK, an abort comes back here with memory and registers as they were: as the next
 * attempt, or failing with ECANCELED or ENOTXSUPPORT. EOPNOTSUPP: the transaction is durable, and
 * the root disk has no journal. */
int xbegin(unsigned flags);

/* Commits, once every other member has ended. ECANCELED: rolled back. EIO: the disk failed. */
int xend(void);

/* Rolls back. It returns only under TX_NO_USER_ROLLBACK, or with EINVAL outside a transaction. */
int xabort(int no_restart);

int tx_get_status(struct tx_status *status);
/* Why the calling thread's last transaction rolled back. */
int tx_last_abort(struct tx_abort_report *report);
/* From now on the transaction wins every conflict, so xend will commit. A call that would use
 * anything new fails with EBUSY. */
int tx_prepare(void);
/* What fd refers to stays outside: no buffering, no rollback. */
int tx_keep_outside(int fd);
/* Lets that process join the caller's transaction. */
int tx_invite(pid_t pid);
/* Makes the calling thread a member, until its own xend. */
int tx_join(uint64_t id);
/* The net changes to files so far. Returns the length of the whole list, and writes nothing if that is
 * over len. Each record is 'A', 'M', 'D' or 'R', the file's d_type, and an absolute path that ends in a
 * NUL. 'R' has the old path, then the new. */
ssize_t tx_changes(void *buffer, size_t len);
/* A descriptor that reads the same records, for a list of any length. They are sorted name by name, so what a
 * directory holds comes straight after it. It shows the changes as they are now, can seek, and still reads
 * after the commit. EINTR: a signal came while the list was made. */
int tx_open_changes(void);
/* The net changes to mounts, sorted. It returns as tx_changes does. Each record is 'A', 'D' or 'M' and five
 * texts that end in a NUL: mount point, type, source, root within the source, options. */
ssize_t tx_mount_changes(void *buffer, size_t len);
/* A descriptor that reads the file as it is outside the transaction. */
int tx_open_committed(const char *path);
/* An O_PATH descriptor for a file of any kind as it is outside the transaction. A last link is not followed.
 * It serves fstat, readlinkat, flistxattr and fgetxattr. */
int tx_find_committed(const char *path);
/* A member that connects to the Unix stream socket outside that was bound as path reaches the abstract socket
 * name instead. The owner's process reaches the real one, and is neither refused nor listed. Only for the
 * owner, with CAP_SYS_ADMIN. */
int tx_intercept(const char *path, const char *name);
/* The owner's xend will not wait for the other members, which then carry on outside. */
int tx_detach(void);
/* From now on no member can open a connection to such a peer. It cannot be taken back. */
int tx_refuse_peers(unsigned kinds);
/* The peers outside that members have addressed, with those that earlier attempts reached. Outside a
 * transaction, those of the thread's last one that rolled back. It returns as tx_changes does. Each record is
 * one byte, an enum tx_contact, and a name such as "tcp 10.0.2.2:80" that ends in a NUL. A process that was
 * signalled is "signal NUMBER PID NAME". */
ssize_t tx_peers(void *buffer, size_t len);

#ifdef __cplusplus
}
#endif

#endif
