//! System V semaphores and messages, POSIX queues, and their namespaces.

use std::fs;

use escrow_guest_tests::events::{HOUR, block_signals, take_signal, until_asleep};
use escrow_guest_tests::ipc::*;
use escrow_guest_tests::sys::Errno;
use escrow_guest_tests::{Test, fork, sys, tests, try_sys};
use libc::*;

pub const TESTS: &[Test] = tests![
    operations_on_semaphores_go_together_or_not_at_all,
    a_sleeper_wakes_for_a_rise_a_zero_or_a_removal,
    an_exit_undoes_what_asked_for_that,
    a_reader_chooses_by_type,
    a_full_queue_stops_its_writers,
    a_posix_queue_goes_by_priority,
    one_process_hears_once_of_a_message,
    the_file_system_shows_the_queues,
    a_namespace_has_its_own_objects_and_limits,
];

fn operations_on_semaphores_go_together_or_not_at_all() {
    let id = semaphores(&[1; 100]);
    assert_eq!(operate(id, &[[0, -1, 0], [99, -2, NO_WAIT]]), Err(Errno::EAGAIN));
    assert_eq!(operate(id, &[[0, -1, 0], [1, i16::MAX, 0]]), Err(Errno::ERANGE));
    assert_eq!(operate(id, &[[100, 1, 0]]), Err(Errno::EFBIG));
    assert_eq!(try_sys!(SYS_semtimedop, id, &[0i16, 0, 0], 1, &[0i64, 1000]), Err(Errno::EAGAIN));
    assert_eq!(values(id), [1; 100]);
    operate(id, &[[99, 1, 0], [99, -2, 0], [99, 0, 0], [98, 4, 0]]).unwrap();
    assert_eq!(values::<100>(id)[97..], [1, 5, 0]);
}

fn a_sleeper_wakes_for_a_rise_a_zero_or_a_removal() {
    let id = semaphores(&[0, 1]);
    let sleeper = fork(|| {
        assert_eq!(
            [[0, -1, 0], [1, 0, 0], [1, -1, 0]].map(|it| operate(id, &[it])),
            [Ok(0), Ok(0), Err(Errno::EIDRM)]
        );
    });
    until_one_sleeps(id, 0, GETNCNT);
    operate(id, &[[0, 1, 0]]).unwrap();
    until_one_sleeps(id, 1, GETZCNT);
    assert_eq!(sys!(SYS_semctl, id, 0, GETPID), sleeper.pid as usize);
    sys!(SYS_semctl, id, 1, SETVAL, 0);
    until_one_sleeps(id, 1, GETNCNT);
    sys!(SYS_semctl, id, 0, IPC_RMID);
    sleeper.succeeds();
}

fn an_exit_undoes_what_asked_for_that() {
    let id = semaphores(&[1, 1, 1, 0]);
    let holder = fork(|| {
        std::thread::spawn(move || operate(id, &[[0, -1, UNDO], [1, -1, 0], [2, -1, UNDO]]))
            .join()
            .unwrap()
            .unwrap();
        operate(id, &[[3, -1, 0]]).unwrap();
    });
    until_one_sleeps(id, 3, GETNCNT);
    let next = fork(|| _ = operate(id, &[[0, -1, 0]]).unwrap());
    until_one_sleeps(id, 0, GETNCNT);
    sys!(SYS_semctl, id, 2, SETVAL, 7);
    holder.signal(SIGKILL);
    holder.wait();
    next.succeeds();
    assert_eq!(values(id), [0, 0, 7, 0]);
}

fn a_reader_chooses_by_type() {
    let id = message_queue();
    (0..).zip([3, 2, 5, 2, 1]).for_each(|(word, kind)| _ = send_message(id, kind, word).unwrap());
    assert_eq!(try_sys!(SYS_msgrcv, id, [0i64; 2].as_mut_ptr(), 7, 0, 0), Err(Errno::E2BIG));
    let asked = [(4, 0), (-2, 0), (3, MSG_EXCEPT), (2, 0)]
        .map(|(kind, flags)| receive_message(id, kind, flags | IPC_NOWAIT));
    assert_eq!(asked, [Err(Errno::ENOMSG), Ok(4), Ok(1), Ok(3)]);
    assert_eq!(messages(id), [0, 2]);
}

fn a_full_queue_stops_its_writers() {
    // SAFETY: it is made of integers.
    let (id, mut status) = (message_queue(), unsafe { std::mem::zeroed::<msqid_ds>() });
    send_message(id, 1, 1).unwrap();
    sys!(SYS_msgctl, id, IPC_STAT, &raw mut status);
    assert_eq!((status.msg_qnum, status.msg_lspid as u32, status.msg_rtime), (1, std::process::id(), 0));
    status.msg_qbytes = 8;
    sys!(SYS_msgctl, id, IPC_SET, &raw mut status);
    assert_eq!(send_message(id, 1, 2), Err(Errno::EAGAIN));
    let writer = fork(|| _ = sys!(SYS_msgsnd, id, &[1i64, 3], 8, 0));
    until_asleep(writer.pid);
    assert_eq!([(); 2].map(|()| receive_message(id, 0, 0)), [Ok(1), Ok(3)]);
    writer.succeeds();
}

fn a_posix_queue_goes_by_priority() {
    assert_eq!(open_queue(0), Err(Errno::ENOENT));
    let (queue, blocking) = (open_queue(O_CREAT | O_NONBLOCK).unwrap(), open_queue(O_CREAT).unwrap());
    assert_eq!(open_queue(O_CREAT | O_EXCL), Err(Errno::EEXIST));
    sys!(SYS_mq_unlink, queue_name().as_c_str());
    assert_eq!(
        [(1, 1), (9, 2), (1, 3), (9, 4)].map(|(priority, word)| post(queue, priority, word).err()),
        [None, None, None, Some(Errno::EAGAIN)]
    );
    assert_eq!(try_sys!(SYS_mq_timedsend, blocking, &[0i64], 8, 0, &[1i64, 0]), Err(Errno::ETIMEDOUT));
    assert_eq!(try_sys!(SYS_mq_timedreceive, queue, [0i64].as_mut_ptr(), 7, 0, 0), Err(Errno::EMSGSIZE));
    assert_eq!([queue; 4].map(fetch), [Ok(2), Ok(1), Ok(3), Err(Errno::EAGAIN)]);
}

fn one_process_hears_once_of_a_message() {
    let queue = open_queue(O_CREAT).unwrap();
    block_signals(&[SIGUSR1]);
    ask_for_notice(queue).unwrap();
    let receiver = fork(|| assert_eq!((ask_for_notice(queue), fetch(queue)), (Err(Errno::EBUSY), Ok(1))));
    until_asleep(receiver.pid);
    post(queue, 0, 1).unwrap();
    receiver.succeeds();
    assert_eq!(take_signal(SIGUSR1, 0), None, "a receiver comes first");
    let sender = fork(|| _ = post(queue, 0, 2).unwrap());
    assert_eq!(take_signal(SIGUSR1, HOUR).unwrap()[2..7], [SI_MESGQ, 0, sender.pid, 0, 77]);
    fetch(queue).and_then(|_| post(queue, 0, 3)).unwrap();
    assert_eq!(take_signal(SIGUSR1, 0), None);
}

fn the_file_system_shows_the_queues() {
    sys!(SYS_unshare, CLONE_NEWNS | CLONE_NEWIPC);
    fs::create_dir("queues").unwrap();
    sys!(SYS_mount, c"mqueue", c"queues", c"mqueue", 0, 0);
    post(open_queue(O_CREAT).unwrap(), 0, 1).unwrap();
    let path = format!("queues/{}", queue_name().to_str().unwrap());
    assert!(fs::read_to_string(&path).unwrap().starts_with("QSIZE:8 "));
    fs::remove_file(path).unwrap();
    assert_eq!(
        (open_queue(0), try_sys!(SYS_mkdir, c"queues/folder", 0o755)),
        (Err(Errno::ENOENT), Err(Errno::EPERM))
    );
    sys!(SYS_umount2, c"queues", 0);
}

fn a_namespace_has_its_own_objects_and_limits() {
    let (id, rows) =
        (message_queue(), || fs::read_to_string("/proc/sysvipc/msg").unwrap().lines().count() - 1);
    let inside = fork(|| {
        sys!(SYS_unshare, CLONE_NEWIPC);
        assert_eq!((send_message(id, 1, 1), rows()), (Err(Errno::EINVAL), 0));
        fs::write("/proc/sys/kernel/msgmni", "1")
            .and_then(|()| fs::write("/proc/sys/kernel/sem", "9 10 9 9"))
            .unwrap();
        fs::write("/proc/sys/kernel/sem_next_id", "40000").unwrap();
        assert_eq!(
            [6, 5].map(|len| try_sys!(SYS_semget, IPC_PRIVATE, len, 0)),
            [Ok(40_000), Err(Errno::ENOSPC)]
        );
        assert_eq!([(); 2].map(|()| try_sys!(SYS_msgget, IPC_PRIVATE, 0).err()), [None, Some(Errno::ENOSPC)]);
        assert_eq!(rows(), 1);
    });
    inside.succeeds();
    message_queue();
    assert!(rows() >= 2);
}
