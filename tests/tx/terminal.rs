//! `tx` at a real terminal.

use escrow_tests::{Disk, Run, Terminal};

const PROMPT: &str = "[y/N/d] ";
const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";

/// The script ends by printing the status of `command`, and the file.
fn with_file(command: &str) -> Terminal {
    let script = format!("trap : INT; cd /srv; echo old >file; {command}; echo \"<$? $(cat file)>\"");
    Terminal::shell(Run::snapshot(), &script)
}

#[test]
fn ask_shows_the_list_in_colour_and_the_diff_and_commits_on_yes() {
    let mut terminal = with_file("tx -i sh -c 'echo new >file'");
    terminal.expect("\x1b[33mM /srv/file\x1b[0m\r\n0 added, 1 modified");
    terminal.answer(PROMPT, "what\n");
    terminal.answer(PROMPT, "d\n");
    terminal.expect("-old");
    terminal.expect("+new");
    terminal.answer(PROMPT, "y\n");
    terminal.expect("<0 new>");
    terminal.finish().succeeds();
}

#[test]
fn ask_rolls_back_on_anything_but_yes_and_no_color_is_respected() {
    for (keys, status) in [("n\n", 125), ("\n", 125), (CTRL_D, 125), (CTRL_C, 130)] {
        let mut terminal = with_file("NO_COLOR=1 tx -i sh -c 'echo new >file'");
        assert_eq!(terminal.expect("\r\n"), "M /srv/file\r\n");
        terminal.answer(PROMPT, keys);
        terminal.expect(&format!("<{status} old>"));
        terminal.finish().succeeds();
    }
}

#[test]
fn ask_pages_the_whole_list() {
    let mut terminal = with_file("NO_COLOR=1 tx -i touch {100..199}");
    terminal.expect("A /srv/... (100 added, 0 B)");
    terminal.answer(PROMPT, "l\n");
    terminal.expect("A /srv/121 (0644 root:root, 0 B)\r\n-- Enter");
    terminal.answer("rest -- ", "\n");
    terminal.expect("A /srv/122");
    terminal.answer("rest -- ", "q\n");
    assert!(!terminal.expect("100 added").contains("/srv/"));
    terminal.answer(PROMPT, "n\n");
    terminal.finish().succeeds();
}

#[test]
fn a_command_that_prompts_works() {
    let mut terminal = with_file("tx bash -c 'read -p \"Name? \" name </dev/tty; echo $name >file'");
    terminal.answer("Name? ", "typed\n");
    terminal.expect("<0 typed>");
    terminal.finish().succeeds();
}

#[test]
fn nano_works() {
    let mut terminal = with_file("dpkg -x /run/share/nano.deb /tmp/nano; tx /tmp/nano/bin/nano file");
    terminal.answer("Exit", "very \x13");
    terminal.answer("Wrote", "\x18");
    terminal.expect("<0 very old>");
    terminal.finish().succeeds();
}

#[test]
fn ctrl_c_during_an_install_exits_130_and_leaves_nothing() {
    let disk = Disk::debian();
    let before = disk.state();
    // The hook keeps dpkg from ending before the key arrives.
    let install = "exec tx dpkg --post-invoke='sleep 60' -i /run/share/openssh-client.deb";
    let mut terminal = Terminal::shell(disk.run(), install);
    terminal.answer("Unpacking", CTRL_C);
    terminal.expect("rolled back");
    terminal.finish().exits(130);
    disk.assert_state(&before);
}
