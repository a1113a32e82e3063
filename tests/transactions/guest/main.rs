//! The semantics of transactions, tested through the system calls themselves.

mod aborts;
mod attributes;
mod block_devices;
mod cgroups;
mod changes;
mod conflicts;
mod debugging;
mod descriptors;
mod events;
mod fairness;
mod flags;
mod interfaces;
mod ipc;
mod kernel_files;
mod large_calls;
mod limits;
mod locks;
mod mappings;
mod membership;
mod mounts;
mod namespaces;
mod nesting;
mod network;
mod pipes;
mod proc;
mod processes;
mod scheduling;
mod seccomp;
mod signals;
mod sockets;
mod support;
mod table;
mod threads;

use std::process::ExitCode;

fn main() -> ExitCode {
    table::exec::serve_as_new_image();
    escrow_guest_tests::run(
        &[
            flags::TESTS,
            aborts::TESTS,
            nesting::TESTS,
            cgroups::TESTS,
            changes::TESTS,
            conflicts::TESTS,
            fairness::TESTS,
            interfaces::TESTS,
            kernel_files::TESTS,
            large_calls::TESTS,
            processes::TESTS,
            attributes::TESTS,
            pipes::TESTS,
            sockets::TESTS,
            network::TESTS,
            events::TESTS,
            signals::TESTS,
            seccomp::TESTS,
            debugging::TESTS,
            descriptors::TESTS,
            mappings::TESTS,
            locks::TESTS,
            scheduling::TESTS,
            ipc::TESTS,
            threads::TESTS,
            membership::TESTS,
            proc::TESTS,
            mounts::TESTS,
            namespaces::TESTS,
            block_devices::TESTS,
            table::TESTS,
            table::cases::TESTS,
            table::exec::TESTS,
            table::ipc::TESTS,
            table::streams::TESTS,
            limits::TESTS,
        ]
        .concat(),
    )
}
