//! Page tables and user copies.

use alloc::vec::Vec;

use escrow_hal::memory::free_pages;
use escrow_hal::paging::{Access, PageTable};
use escrow_hal::user::{self, Fault, USER_END};
use escrow_sync::Page;

use crate::scheduler::{spawn, yield_now};
use crate::{Outcome, Tests, pattern};

pub const PAGE: u64 = 4096;
pub const DATA: u64 = 0x5000_0000;
pub const READ_ONLY: Access = Access { read: true, write: false, execute: false };
pub const WRITABLE: Access = Access { write: true, ..READ_ONLY };

pub const TESTS: Tests = tests![
    copies_cross_pages_and_name_the_page_that_faults,
    copies_refuse_kernel_addresses,
    strings_stop_at_the_nul_or_the_limit,
    compare_exchange_stores_only_on_a_match,
    protection_binds_user_copies,
    copy_on_write_separates_parent_and_child,
    moved_range_may_overlap_its_target,
    unmap_frees_pages_and_whole_tables,
    dropped_table_frees_its_pages_while_loaded,
    lazy_cpu_sees_changes_made_while_it_slept,
];

pub fn page_of(bytes: &[u8]) -> Page {
    let page = Page::zeroed().expect("there is memory");
    page.write(0, bytes);
    page
}

/// An active table with `pages` writable pages at `DATA`. Page `n` starts with the number `n + 1`.
pub fn table_with(pages: u8) -> PageTable {
    let mut table = PageTable::new().expect("there is memory");
    for index in 0..pages {
        table.map(DATA + u64::from(index) * PAGE, page_of(&[index + 1]), WRITABLE).expect("there is memory");
    }
    table.handle().activate();
    table
}

fn fault<T>(address: u64) -> Result<T, Fault> {
    Err(Fault { address })
}

fn copies_cross_pages_and_name_the_page_that_faults() -> Outcome {
    let _table = table_with(2);
    let sent: Vec<u8> = (0..5000).map(pattern).collect();
    let mut got = [0; 5000];
    check!(user::write(DATA + 1001, &sent).is_ok() && user::read(DATA + 1001, &mut got).is_ok());
    check!(got[..] == sent);
    let page = page_of(&[]);
    check!(user::read_to_page(DATA + 4001, &page, 10..310).is_ok());
    check!(user::write_from_page(DATA, &page, 10..310).is_ok() && user::read(DATA, &mut got[..300]).is_ok());
    check!(got[..300] == sent[3000..3300]);
    for len in [2, 7, 20, 5000] {
        let missing = user::read(DATA + 2 * PAGE - 1, &mut got[..len]);
        check!(missing.is_err_and(|fault| fault.address / PAGE == DATA / PAGE + 2));
    }
    check!(user::write(0, &[1]) == fault(0));
    Ok(())
}

fn copies_refuse_kernel_addresses() -> Outcome {
    let mut table = table_with(0);
    let secret = 7_u32;
    let kernel = (&raw const secret).addr() as u64;
    check!(user::load_u32(kernel) == fault(kernel) && user::write(kernel, &[0]) == fault(kernel));
    check!(user::read_string(kernel, &mut [0; 8]) == fault(kernel));
    check!(user::read(u64::MAX, &mut [0; 8]) == fault(u64::MAX) && user::read(u64::MAX, &mut []).is_ok());
    check!(table.map(kernel, page_of(&[]), WRITABLE).is_err() && !table.is_mapped(kernel));
    check!(table.map(USER_END - PAGE, page_of(&[1; 4096]), WRITABLE).is_ok());
    check!(user::load_u32(USER_END - 4).is_ok() && user::load_u32(USER_END - 3) == fault(USER_END));
    check!(user::read_string(USER_END - 20, &mut [0; 64]) == fault(USER_END));
    Ok(())
}

fn strings_stop_at_the_nul_or_the_limit() -> Outcome {
    let _table = table_with(2);
    let end = DATA + 2 * PAGE;
    let mut text = [0x81; 41];
    text[40] = 0;
    check!(user::write(end - 41, &text).is_ok() && user::write(DATA + PAGE - 13, &text).is_ok());
    for len in 0..=40 {
        for nul in [end - 1, DATA + PAGE + 27] {
            let (start, mut into) = (nul - len as u64, [0; 64]);
            check!(user::read_string(start, &mut into) == Ok(Some(len)) && into[..len] == text[..len]);
            check!(user::read_string(start, &mut into[..=len]) == Ok(Some(len)));
            check!(user::read_string(start, &mut into[..len]) == Ok(None));
        }
    }
    check!(user::write(end - 1, b"x").is_ok() && user::read_string(end - 30, &mut [0; 64]) == fault(end));
    Ok(())
}

fn compare_exchange_stores_only_on_a_match() -> Outcome {
    let _table = table_with(1);
    check!(user::compare_exchange_u32(DATA, 5, 6) == Ok(1) && user::load_u32(DATA) == Ok(1));
    check!(user::compare_exchange_u32(DATA, 1, 6) == Ok(1) && user::load_u32(DATA) == Ok(6));
    check!(user::compare_exchange_u32(DATA + PAGE, 0, 1) == fault(DATA + PAGE));
    Ok(())
}

fn protection_binds_user_copies() -> Outcome {
    let mut table = table_with(2);
    check!(user::write(DATA, &[9]).is_ok());
    table.protect(DATA..DATA + PAGE, |_| READ_ONLY);
    check!(user::write(DATA, &[8]) == fault(DATA) && user::load_u32(DATA) == Ok(9));
    table.protect(DATA..DATA + PAGE, |_| Access::default());
    check!(user::load_u32(DATA) == fault(DATA) && user::write(DATA + PAGE, &[1]).is_ok());
    check!(table.get(DATA).is_some_and(|(_, access)| access == Access::default()));
    table.protect(0..u64::MAX, |_| WRITABLE);
    check!(user::load_u32(DATA) == Ok(9) && table.mapped_pages() == 2);
    Ok(())
}

fn copy_on_write_separates_parent_and_child() -> Outcome {
    let (mut child, mut parent) = (table_with(0), table_with(3));
    check!(user::write(DATA, &[1]).is_ok());
    check!(parent.share_with(&mut child, DATA..DATA + 2 * PAGE, true).is_ok());
    check!(parent.share_with(&mut child, DATA + 2 * PAGE..USER_END, false).is_ok());
    parent.flush();
    check!(child.mapped_pages() == 3 && user::write(DATA, &[7]) == fault(DATA));
    check!(!parent.make_writable_if_unique(DATA));
    let copy = parent.get(DATA).and_then(|(page, _)| page.duplicate().ok());
    check!(copy.is_some_and(|copy| parent.map(DATA, copy, WRITABLE).is_ok()));
    check!(user::write(DATA, &[7]).is_ok() && user::write(DATA + 2 * PAGE, &[8]).is_ok());

    child.handle().activate();
    check!(user::load_u32(DATA) == Ok(1) && user::load_u32(DATA + 2 * PAGE) == Ok(8));
    check!(user::write(DATA, &[5]) == fault(DATA));
    check!(child.make_writable_if_unique(DATA) && user::write(DATA, &[5]).is_ok());
    Ok(())
}

fn moved_range_may_overlap_its_target() -> Outcome {
    let mut table = table_with(4);
    let numbers = |start| [0, 1, 2, 3].map(|index| user::load_u32(start + index * PAGE).ok());
    check!(numbers(DATA) == [1, 2, 3, 4].map(Some));
    check!(table.move_range(DATA..DATA + 3 * PAGE, DATA + PAGE).is_ok());
    check!(numbers(DATA) == [None, Some(1), Some(2), Some(3)] && table.mapped_pages() == 3);
    check!(table.move_range(DATA..DATA + 4 * PAGE, USER_END - 2 * PAGE).is_err());
    check!(table.move_range(DATA..DATA + 4 * PAGE, 1 << 45).is_ok());
    check!(numbers(1 << 45) == [None, Some(1), Some(2), Some(3)] && numbers(DATA) == [None; 4]);
    Ok(())
}

fn unmap_frees_pages_and_whole_tables() -> Outcome {
    let mut table = table_with(3);
    check!(user::load_u32(DATA + PAGE) == Ok(2));
    table.unmap(DATA + PAGE..DATA + 2 * PAGE);
    check!(user::load_u32(DATA + PAGE).is_err() && table.mapped_pages() == 2 && table.is_mapped(DATA));
    let before = free_pages();
    table.unmap(0..USER_END);
    // Two pages and three tables, less up to two frames for the heap.
    check!(user::load_u32(DATA).is_err() && table.mapped_pages() == 0 && free_pages() >= before + 3);
    Ok(())
}

fn dropped_table_frees_its_pages_while_loaded() -> Outcome {
    let table = table_with(1);
    let (page, handle) = (table.get(DATA).expect("it is mapped").0, table.handle());
    check!(user::load_u32(DATA) == Ok(1) && !page.is_unique());
    drop(table);
    check!(page.is_unique() && user::load_u32(DATA) == fault(DATA));
    handle.activate();
    check!(user::load_u32(DATA) == fault(DATA));
    Ok(())
}

fn lazy_cpu_sees_changes_made_while_it_slept() -> Outcome {
    let mut table = table_with(1);
    let mut old_pages = Vec::new();
    for value in 2..100 {
        table.handle().activate();
        check!(user::load_u32(DATA) == Ok(u32::from(value) - 1));
        old_pages.push(table.get(DATA));
        table = spawn(move || {
            table.map(DATA, page_of(&[value]), WRITABLE).expect("the tables exist");
            table
        })();
        yield_now();
    }
    Ok(())
}
