//! `escrow run --window`, seen through the screen's memory.

use escrow_tests::{Run, Running};

use crate::monitor::{Monitor, eventually};

const TEXT_MEMORY: u64 = 0xb8000;
const ROWS: usize = 25;
const COLUMNS: usize = 80;

struct Window {
    monitor: Monitor,
    launcher: Running,
}

impl Window {
    fn shell(script: &str) -> Self {
        let monitor = Monitor::new();
        let run =
            Run::snapshot().flag("--window").option("--qemu-arg", "-display").option("--qemu-arg", "none");
        Self { launcher: monitor.attach(run).start(["bash", "-c", script], |_| {}), monitor }
    }

    /// Each cell is a glyph and its colours.
    fn cells(&mut self) -> Vec<u8> {
        self.monitor.read_memory(TEXT_MEMORY, 2 * ROWS * COLUMNS)
    }

    fn text(&mut self) -> String {
        let row = |cells: &[u8]| {
            let glyphs: String = cells.iter().step_by(2).map(|&glyph| char::from(glyph)).collect();
            format!("{}\n", glyphs.trim_end())
        };
        self.cells().chunks(2 * COLUMNS).map(row).collect()
    }

    #[track_caller]
    fn expect(&mut self, wanted: &str) -> String {
        eventually(|| match self.text() {
            text if text.contains(wanted) => Ok(text),
            text => Err(format!("no {wanted:?} in\n{text}")),
        })
    }

    /// The keyboard holds only a few keys, so each must show before the next.
    #[track_caller]
    fn type_keys(&mut self, keys: &str) {
        for key in keys.split(' ') {
            let before = self.text();
            self.monitor.press(key);
            eventually(|| if self.text() == before { Err(format!("{key} left\n{before}")) } else { Ok(()) });
        }
    }
}

#[test]
fn bash_and_nano_work_on_the_screen() {
    let mut window = Window::shell(
        "dpkg -x /run/share/nano.deb /tmp; cd /srv; seq 40 >file
        n() { tx /tmp/bin/nano file; clear; head -2 file; }; s() { sh -c 'echo asleep; exec sleep 600'; }
        export -f n s; tty; stty size; exec bash",
    );
    window.expect("/dev/tty1\n25 80\nroot@escrow:/srv#");
    window.type_keys("x backspace s ret");
    window.expect("asleep");
    window.type_keys("ctrl-c");
    window.expect("^C\nroot@escrow:/srv#");

    window.type_keys("n ret");
    window.expect("^X Exit");
    window.expect("\n1\n2\n3\n");
    window.monitor.press("down");
    window.type_keys("shift-a");
    window.expect("\n1\nA2\n3\n");
    window.type_keys("delete alt-slash");
    window.expect("\n39\n40\n");
    window.monitor.press("ctrl-s");
    window.expect("Wrote 40 lines");
    window.monitor.press("ctrl-x");
    window.expect("1\nA\nroot@escrow:/srv#");

    window.type_keys("e x i t");
    window.monitor.press("spc");
    window.type_keys("7");
    window.monitor.press("ret");
    assert_eq!(window.launcher.finish().exits(7), "");
}

#[test]
fn the_screen_survives_noise_and_obeys_escape_sequences() {
    let mut window = Window::shell(
        r#"stty -echo; head -c 200000 /bin/bash
        for size in 0 1 24 25 80 65535; do for action in {A..Z} {a..z} @; do
            printf '\e[%s;%s%sxx\n\eM' $size $size $action
        done; done
        printf '\ec'; seq 30; printf '\e[H\e[31;44mred\e[m\e[2;79Hwrap\e[4Habcd\e[3G\e[P\e[G\e[2@'
        printf '\e[5;7r\e[7H\nlast\e[r\e[8H\e[J\e[6n'
        read -r -d R; while [[ $REPLY != *'[8;1' ]]; do read -r -d R; done
        printf '\303\251\016q\017 done'; read"#,
    );
    // The noise has the bare word too.
    let text = window.expect("\u{c4} done");
    let expected = format!("red\n8{:77}wr\nap\n  abd\n12\n13\nlast\n\u{82}\u{c4} done", "");
    assert_eq!(text.trim_end(), expected);
    assert_eq!(window.cells()[..2], [b'r', 0x14]);
    window.monitor.press("ret");
    window.launcher.finish().succeeds();
}
