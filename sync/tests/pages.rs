//! Copies within and between pages.

use escrow_sync::{PAGE_SIZE, Page};

#[test]
fn copies_that_overlap_match_those_of_a_slice() {
    let mut rng = fastrand::Rng::with_seed(0);
    let (page, mut model, mut seen) = (Page::zeroed().unwrap(), [0; PAGE_SIZE], [1; PAGE_SIZE]);
    for _ in 0..1000 {
        let len = rng.usize(..=PAGE_SIZE);
        let [from, to] = [(); 2].map(|()| rng.usize(..=PAGE_SIZE - len));
        rng.fill(&mut model[from..from + len]);
        page.write(from, &model[from..from + len]);
        model.copy_within(from..from + len, to);
        page.copy_from(to, &page, from..from + len);
        model[from..from + len / 4].fill(0);
        page.zero(from..from + len / 4);
        page.duplicate().unwrap().read(0, &mut seen);
        assert_eq!(seen, model, "{len} bytes from {from} to {to}");
    }
}
