//! Tests of Linux's behaviour. Each passes on Linux too.

mod access_times;
mod aio;
mod block_devices;
mod capabilities;
mod cgroups;
mod clocks;
mod cores;
mod cpu_time;
mod events;
mod file_control;
mod files;
mod fsopen;
mod futexes;
mod handles;
mod interfaces;
mod ipc;
mod leases;
mod locked_mounts;
mod mmap;
mod mounts;
mod namespaces;
mod net_namespaces;
mod pid_namespaces;
mod processes;
mod procfs;
mod propagation;
mod ptrace;
mod raw_sockets;
mod registers;
mod rseq;
mod scheduling;
mod seals;
mod seccomp;
mod shared_memory;
mod signals;
mod small_calls;
mod socket_lists;
mod sockets;
mod sysctl;
mod sysfs;
mod tcp;
mod threads;
mod udp;
mod user_namespaces;

use std::process::ExitCode;

fn main() -> ExitCode {
    signals::serve_as_new_image();
    escrow_guest_tests::run(
        &[
            sysctl::TESTS,
            sockets::TESTS,
            socket_lists::TESTS,
            tcp::TESTS,
            udp::TESTS,
            raw_sockets::TESTS,
            net_namespaces::TESTS,
            events::TESTS,
            files::TESTS,
            access_times::TESTS,
            file_control::TESTS,
            block_devices::TESTS,
            interfaces::TESTS,
            mmap::TESTS,
            procfs::TESTS,
            sysfs::TESTS,
            mounts::TESTS,
            fsopen::TESTS,
            handles::TESTS,
            propagation::TESTS,
            namespaces::TESTS,
            cores::TESTS,
            ptrace::TESTS,
            registers::TESTS,
            seccomp::TESTS,
            user_namespaces::TESTS,
            locked_mounts::TESTS,
            pid_namespaces::TESTS,
            threads::TESTS,
            leases::TESTS,
            scheduling::TESTS,
            rseq::TESTS,
            ipc::TESTS,
            seals::TESTS,
            cpu_time::TESTS,
            clocks::TESTS,
            capabilities::TESTS,
            cgroups::TESTS,
            small_calls::TESTS,
            processes::TESTS,
            futexes::TESTS,
            aio::TESTS,
            shared_memory::TESTS,
            signals::TESTS,
        ]
        .concat(),
    )
}
